"""`potec train` on the simulated shop, in time and memory.

    python -m benchmarks.training [PART ...] [--folder KEPT]

wabbit           200,000 rows, beside one pass of Vowpal Wabbit; or your own JSON Lines, with --actions and --logs
tenfold          200,000 rows, beside two million
million-actions  a million actions through import, training and two serving workers
ten-million-rows one run; it needs about 12 GB of disk
"""

import argparse
import re
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import orjson

from benchmarks import vw
from benchmarks.commands import Run, imported_shop, potec, predict, train, trained, url_of, workspace
from potec.records import Json
from potec_trainer.simulation.files import action_record, log_record, write_lines
from potec_trainer.simulation.shop import Shop
from tests.support.server import descendants, serving

ACTIONS = 5_000
ROWS = 200_000


def on_shop(folder: Path, actions: int, rows: int) -> Run:
    database = imported_shop(folder, actions, rows)
    run = train(database, "Shop")
    show_click_rates(trained(database), Shop(products=actions))
    return run


def show_click_rates(database: Path, shop: Shop) -> None:
    """Speed is worth nothing if the model did not learn."""
    shop.rng = np.random.default_rng(1)  # for other visitors than those of the logs
    visitors = shop.visitors(5000)
    file = write_lines(database.with_suffix(".jsonl"), ({"context": context} for context in visitors.contexts))
    chosen, _ = predict(database, file)
    served = shop.click_rates(visitors, shop.indices_of(chosen)).mean()
    logged = shop.logging_value(visitors)
    print(f"  true click rate {served:.3f} as served, against the logging policy's {logged:.3f}", flush=True)


def against_vw(folder: Path) -> None:
    shop = Shop(products=ACTIONS)
    seconds = on_shop(folder, ACTIONS, ROWS).seconds
    compare_passes(seconds, map(action_record, shop.catalogue), map(log_record, shop.stream_logs(ROWS)))


def files_against_vw(actions: Path, logs: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        database = Path(name) / "own.db"
        potec(database, "import", "actions", actions)
        potec(database, "import", "logs", logs)
        seconds = train(database, logs.name).seconds
    with actions.open("rb") as catalogue, logs.open("rb") as rows:
        compare_passes(seconds, map(orjson.loads, catalogue), map(orjson.loads, rows))


def compare_passes(seconds: float, catalogue: Iterator[Json], logs: Iterator[Json]) -> None:
    examples = vw.examples(logs, vw.action_lines(catalogue))
    for what, one_pass in (("from Python", vw.pass_from_python), ("over a text file", vw.pass_over_a_file)):
        theirs = statistics.median(one_pass(examples) for _ in range(3))
        print(f"  one Vowpal Wabbit pass {what}: {theirs:.1f} s; training takes {seconds / theirs:.1f} times that")


def tenfold(folder: Path) -> None:
    large = on_shop(folder, ACTIONS, 10 * ROWS)
    small = on_shop(folder, ACTIONS, ROWS)
    time = large.seconds / small.seconds
    memory = large.peak_bytes / small.peak_bytes
    print(f"Ten times the rows: {time:.1f} times the time, {memory:.2f} times the memory")


def million_actions(folder: Path) -> None:
    actions = rows = 1_000_000
    on_shop(folder, actions, rows)
    with serving(url_of(trained(imported_shop(folder, actions, rows))), workers=2) as server:
        for context in Shop(products=actions).visitors(2000).contexts:
            answer = server.http.post("/v1/decisions", json={"context": context}, headers={"Connection": "close"})
            assert answer.json()["model"]
        processes = [server.process.pid, *descendants(server.process.pid)]
        shared, own = (sum(megabytes(pid, kind) for pid in processes) for kind in ("Pss_File", "Pss_Anon"))
        print(f"  two workers serving: {own:,.0f} MB of their own and {shared:,.0f} MB of mapped files, in all")


def megabytes(pid: int, kind: str) -> float:
    """A page that processes share counts once among them."""
    return int(re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]) * 1024 / 1e6


PARTS = {
    "tenfold": tenfold,
    "million-actions": million_actions,
    "ten-million-rows": lambda folder: on_shop(folder, ACTIONS, 10_000_000),
    "wabbit": against_vw,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", default=["tenfold", "wabbit"])
    for flag in ("--folder", "--actions", "--logs"):
        parser.add_argument(flag, type=Path)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if bool(options.actions) != bool(options.logs):
        parser.error("--actions and --logs go together")
    if options.logs:
        files_against_vw(options.actions, options.logs)
        return
    with workspace(options.folder) as folder:
        for name, part in PARTS.items():
            if name in options.parts:
                part(folder)


if __name__ == "__main__":
    main()

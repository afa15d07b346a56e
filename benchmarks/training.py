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

from benchmarks import wabbit
from benchmarks.commands import click_rates, imported_shop, potec, train, trained, url_of, workspace
from potec.records import Json
from potec_trainer.simulation.shop import Shop
from tests.support.server import descendants, serving

ACTIONS, ROWS = 5_000, 200_000


def on_shop(folder: Path, actions: int, rows: int) -> tuple[float, float]:
    database = imported_shop(folder, actions, rows)
    run = train(database, "Shop")
    print(f"  {click_rates(trained(database), actions)}", flush=True)
    return run.seconds, run.megabytes


def against_wabbit(folder: Path) -> None:
    shop = Shop(ACTIONS)
    seconds, _ = on_shop(folder, ACTIONS, ROWS)
    compare_passes(seconds, shop.catalogue(), shop.logs(ROWS, np.random.default_rng(0)))


def files_against_wabbit(actions: Path, logs: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        potec(database := Path(name) / "own.db", "import", "actions", actions)
        potec(database, "import", "logs", logs)
        seconds = train(database, logs.name).seconds
    with actions.open("rb") as catalogue, logs.open("rb") as rows:
        compare_passes(seconds, map(orjson.loads, catalogue), map(orjson.loads, rows))


def compare_passes(seconds: float, catalogue: Iterator[Json], logs: Iterator[Json]) -> None:
    examples = wabbit.examples(logs, wabbit.action_lines(catalogue))
    for what, one_pass in (("from Python", wabbit.pass_from_python), ("over a text file", wabbit.pass_over_a_file)):
        theirs = statistics.median(one_pass(examples) for _ in range(3))
        print(f"  one Vowpal Wabbit pass {what}: {theirs:.1f} s; training takes {seconds / theirs:.1f} times that")


def tenfold(folder: Path) -> None:
    time, memory = np.divide(on_shop(folder, ACTIONS, 10 * ROWS), on_shop(folder, ACTIONS, ROWS))
    print(f"Ten times the rows: {time:.1f} times the time, {memory:.2f} times the memory")


def million_actions(folder: Path) -> None:
    actions, rows = 1_000_000, 1_000_000
    on_shop(folder, actions, rows)
    with serving(url_of(trained(imported_shop(folder, actions, rows))), workers=2) as server:
        for context in Shop(actions).visitors(2000, np.random.default_rng(2)).contexts:
            answer = server.http.post("/v1/decisions", json={"context": context}, headers={"Connection": "close"})
            assert answer.json()["model"]
        processes = [server.process.pid, *descendants(server.process.pid)]
        shared, own = (sum(megabytes(pid, kind) for pid in processes) for kind in ("Pss_File", "Pss_Anon"))
        print(f"  two workers serving: {own:,.0f} MB of their own and {shared:,.0f} MB of mapped files, in all")


def megabytes(pid: int, kind: str) -> float:
    """A page that processes share counts once among them."""
    return int(re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]) * 1024 / 1e6


# Vowpal Wabbit comes last: a child's peak memory is never reported as less than this process's.
PARTS = {
    "tenfold": tenfold,
    "million-actions": million_actions,
    "ten-million-rows": lambda folder: on_shop(folder, ACTIONS, 10_000_000),
    "wabbit": against_wabbit,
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
        files_against_wabbit(options.actions, options.logs)
        return
    with workspace(options.folder) as folder:
        for name, part in PARTS.items():
            if name in options.parts:
                part(folder)


if __name__ == "__main__":
    main()

"""Durable decisions over HTTP, beside a bare FastAPI echo of the same bodies. Needs wrk, and PostgreSQL's binaries.

    python -m benchmarks.serving [PART ...] [--folder KEPT]

Models are trained by `potec train` on the simulated shop. With `--folder`, a later run uses them again.
"""

import argparse
import json
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from sqlalchemy import func, select

from benchmarks.commands import imported_shop, shop_database, train, trained, url_of, workspace
from benchmarks.serving_load import echo_server, full_load, steady_load
from potec.findings import TrainingSummary
from potec.store import catalogue, models, registry
from potec.store.database import open_database
from potec.store.tables.logs import decisions
from potec_trainer.simulation.shop import Shop
from tests.support.postgres import Postgres, find_binaries
from tests.support.server import serving

SMALL = 2_000
LARGE = 1_000_000
ROWS = {SMALL: 50_000, LARGE: 1_000_000}  # of logs to train on


@dataclass
class Bench:
    kept: Path  # the folder of trained databases
    work: Path  # the folder of their copies, which are served
    seconds: int  # of each measurement
    rounds: int
    echo: int  # the port of the reference server

    @cached_property
    def bodies(self) -> list[str]:
        return [json.dumps({"context": context}) for context in Shop(products=SMALL).visitors(1000).contexts]

    def trained(self, size: int) -> str:
        """The URL of a fresh SQLite database with a catalogue of this size and a live model."""
        kept = trained(shop_database(self.kept, size, ROWS[size]))
        if not kept.exists():
            train(imported_shop(self.kept, size, ROWS[size]), "Preparing")
        return url_of(Path(shutil.copy(kept, tempfile.mkdtemp(dir=self.work))))

    def rate(self, *ports: int, ids: bool = False) -> float:
        return full_load(ports, self.bodies, self.seconds, ids)[0]

    def compare(self, what: str, measure: Callable[[], float], reference: Callable[[], float]) -> None:
        """Takes turns, so that a busy moment of the machine falls on both."""
        report(what, [(measure(), reference()) for _ in range(self.rounds)], "a second")


def report(what: str, pairs: list[tuple[float, float]], unit: str) -> None:
    ours, theirs = (statistics.median(column) for column in zip(*pairs, strict=True))
    ratios = [one / other for one, other in pairs]
    print(
        f"{what}: {ours:,.2f} against {theirs:,.2f} {unit}; "
        f"ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        flush=True,
    )


@contextmanager
def on_postgresql(source_url: str) -> Iterator[str]:
    """A cluster with fsync on, holding the same catalogue and model."""
    cluster = Postgres(find_binaries())
    try:
        cluster.start(durable=True)
        url = cluster.new_database()
        with open_database(source_url) as source, open_database(url) as db:
            catalogue.put(db, catalogue.read(source))
            models.save(db, models.load(source, models.resolve(source, "live")), TrainingSummary(), "live")
        yield url
    finally:
        cluster.destroy()


@contextmanager
def warmed(bench: Bench, url: str, **options: object) -> Iterator[int]:
    """The port of a service that has a model, and that stores what it acknowledges."""
    with serving(url, **options) as server, open_database(url) as db:
        assert server.http.get("/readyz").json()["model"]
        os.sync()  # the copied database would be written out during a measurement
        _, answered = full_load([server.port], bench.bodies, 1)
        with db.read() as connection:
            assert connection.scalar(select(func.count()).where(decisions.c.import_key.is_(None))) >= answered
        yield server.port


def against_echo(bench: Bench, what: str, url: str) -> None:
    with warmed(bench, url) as port:
        for ids, how in ((False, ""), (True, ", each request with a random decision_id")):
            ours, echo = (partial(bench.rate, each, ids=ids) for each in (port, bench.echo))
            bench.compare(f"{what}{how}, against the echo", ours, echo)


def sqlite(bench: Bench) -> None:
    against_echo(bench, "SQLite", bench.trained(SMALL))


def postgresql(bench: Bench) -> None:
    with on_postgresql(bench.trained(SMALL)) as url:
        against_echo(bench, "PostgreSQL", url)


def million(bench: Bench) -> None:
    with warmed(bench, bench.trained(LARGE)) as large, warmed(bench, bench.trained(SMALL)) as small:
        what = f"{LARGE:,} actions, against {SMALL:,}"
        bench.compare(what, lambda: bench.rate(large), lambda: bench.rate(small))


def promote_soon(url: str, name: str) -> None:
    """For a process of its own: a thread would hold the write lock while it waits for the load generator's GIL."""
    with open_database(url) as db:
        time.sleep(0.5)
        registry.promote(db, name, "A benchmark's swap.")


def latency(bench: Bench, size: int = SMALL) -> None:
    url = bench.trained(size)
    seconds = bench.seconds * (2 if size == LARGE else 1)  # A large model takes longer to swap.
    promoter = ProcessPoolExecutor(1, get_context("spawn"))
    with promoter, warmed(bench, url) as port, open_database(url) as db:
        promoter.submit(os.getpid).result()  # The process starts now, and not during a measurement.
        model = models.load(db, models.resolve(db, "live"))

        def steady(port: int, rate: float) -> list[float]:
            return steady_load(port, bench.bodies, rate, seconds)[0]

        def with_a_swap(rate: float) -> list[float]:
            # A model that differs in its bytes, so that the service has to fetch and verify it.
            manifest = replace(model.manifest, spread=model.manifest.spread * (1 + 1e-6 * len(models.listing(db))))
            name = models.save(db, replace(model, manifest=manifest), TrainingSummary(), "waiting")
            os.sync()
            promotion = promoter.submit(promote_soon, url, name)
            latencies, last = steady_load(port, bench.bodies, rate, seconds)
            promotion.result()
            assert name.encode() in last, "The swap did not finish within the run. Give more --seconds."
            return latencies

        halves = []
        rounds = []
        for _ in range(bench.rounds):  # full load is measured in each, since a shared machine's speed drifts
            echo_half = bench.rate(bench.echo) / 2
            half = bench.rate(port) / 2
            halves.append((half, echo_half))
            rounds.append(
                (steady(port, half), steady(bench.echo, half), with_a_swap(half), steady(bench.echo, echo_half))
            )
    half, echo_half = np.median(halves, axis=0)
    plain, echo, swapping, echo_at_its_half = zip(*rounds, strict=True)
    references = {"at that rate": echo, f"at half of its own full load, {echo_half:,.0f} a second": echo_at_its_half}
    for how, ours in (("", plain), (", with a model swap", swapping)):
        median = 1000 * np.median(np.concatenate(ours))
        print(f"{size:,} actions at {half:,.0f} a second{how}: the median is {median:.2f} ms")
        for where, theirs in references.items():
            pairs = [(p99(one), p99(other)) for one, other in zip(ours, theirs, strict=True)]
            report(f"  99th percentile, against the echo {where}", pairs, "ms")
            print(f"    of all rounds as one: {p99(*ours):.2f} against {p99(*theirs):.2f} ms", flush=True)


def p99(*runs: list[float]) -> float:
    return 1000 * float(np.quantile(np.concatenate(runs), 0.99))


def replicas(bench: Bench) -> None:
    with on_postgresql(bench.trained(SMALL)) as url, warmed(bench, url) as one, warmed(bench, url) as other:
        what = "Two replicas on one PostgreSQL, against one"
        bench.compare(what, lambda: bench.rate(one, other), lambda: bench.rate(one))


def memory(bench: Bench) -> None:
    with serving(bench.trained(LARGE), workers=2) as server:
        full_load([server.port], bench.bodies, bench.seconds)
        for pid in server.workers():
            status = dict(row.split(":") for row in Path(f"/proc/{pid}/status").read_text().splitlines())
            own, mapped = (int(status[name].split()[0]) / 1024 for name in ("RssAnon", "RssFile"))
            print(f"A worker of two, {LARGE:,} actions: {own:.0f} MB of its own, {mapped:.0f} MB mapped and shared")


PARTS: dict[str, Callable[[Bench], None]] = {
    "sqlite": sqlite,
    "postgresql": postgresql,
    "million": million,
    "latency": latency,
    "million-latency": lambda bench: latency(bench, LARGE),
    "replicas": replicas,
    "memory": memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--folder", type=Path, help="keeps the trained databases")
    parser.add_argument("--seconds", type=int, default=5, help="of each measurement")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        kept = stack.enter_context(workspace(options.folder))
        bench = Bench(kept, work, options.seconds, options.rounds, stack.enter_context(echo_server()))
        for part in options.parts or PARTS:
            PARTS[part](bench)


if __name__ == "__main__":
    main()

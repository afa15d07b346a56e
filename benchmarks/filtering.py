"""Filters and changing stock, over HTTP, beside the same service without them. Needs wrk.

    python -m benchmarks.filtering [PART ...] [--actions N] [--postgresql] [--folder KEPT]

The model has random weights, since only its shape matters to speed. Besides each rate, it gives the processor time that
the worker and its commit process spent on a decision, which other work on the machine disturbs far less.
"""

import argparse
import json
import os
import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np

from benchmarks.commands import url_of, workspace
from benchmarks.serving import on_postgresql, report
from benchmarks.serving_load import full_load
from potec.action_ids import ActionIds
from potec.findings import TrainingSummary
from potec.model import Model
from potec.records import Action, Json
from potec.store import catalogue, models
from potec.store.database import open_database
from tests.support.models import small_model
from tests.support.server import Server, serving

DIMENSION = 32
LEADERS = 4000
CHANGES_A_SECOND = 100
PATCHING_THREADS = 4
FILTERS = {
    "90%": {"in_stock": True},
    "10%": {"in_stock": True, "price": {"$lte": 50}, "$or": [{"kind": "k1"}, {"tags": {"$in": ["t1", "t2"]}}]},
    "0.1%": {"in_stock": True, "price": {"$lte": 5}, "brand": {"$in": [f"b{n}" for n in range(44)]}},
}


def products(count: int) -> Iterator[Action]:
    draws = np.random.default_rng(0).random((count, 6))
    for number, (stock, price, brand, kind, *tags) in enumerate(map(np.ndarray.tolist, draws)):
        features = {
            "title": f"Product number {number}",
            "in_stock": stock < 0.9,
            "price": round(200 * price, 2),
            "brand": f"b{int(1000 * brand)}",
            "kind": f"k{int(5 * kind)}",
            "tags": [f"t{int(12 * tag)}" for tag in tags],
        }
        yield Action(f"a{number}", features)


def random_model(count: int) -> Model:
    rng = np.random.default_rng(0)
    clusters = round(count**0.5)
    small = small_model(list(products(clusters)), clusters=clusters, dimension=DIMENSION)
    vectors = rng.standard_normal((count, DIMENSION), np.float32)
    return replace(
        small,
        manifest=replace(small.manifest, served=count),
        actions=ActionIds.of([f"a{number}" for number in rng.permutation(count)]),
        vectors=vectors,
        id_embeddings=vectors,
        cluster=(np.arange(count) * clusters // count).astype(np.int32),
        novelty=np.ones(count, np.float32),
        leader=np.arange(count) % max(count // LEADERS, 10) == 0,
    )


@dataclass
class Bench:
    server: Server
    actions: int
    seconds: int
    rounds: int

    def measure(
        self, fields: Json, meanwhile: Callable[[], AbstractContextManager] = nullcontext
    ) -> tuple[float, float]:
        """Decisions a second, and decisions for each second of the service's processor time."""
        bodies = [json.dumps({"context": {"x": n / 250 - 2, "country": "de"}} | fields) for n in range(1000)]
        with meanwhile():
            before = self.processor_seconds()
            rate, answered = full_load([self.server.port], bodies, self.seconds)
            return rate, answered / (self.processor_seconds() - before)

    def compare(self, what: str, ours: Callable[[], tuple], reference: Callable[[], tuple]) -> None:
        rounds = [(ours(), reference()) for _ in range(self.rounds)]
        report(what, [(one[0], other[0]) for one, other in rounds], "a second")
        report("  by processor time", [(one[1], other[1]) for one, other in rounds], "a second")

    def milliseconds(self, fields: Json) -> float:
        answer = self.server.http.post("/v1/decisions", json={"context": {"x": 1}} | fields).raise_for_status()
        return 1000 * answer.elapsed.total_seconds()

    def megabytes(self) -> float:
        status = Path(f"/proc/{self.server.workers()[0]}/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0]) / 1024

    def processor_seconds(self) -> float:
        pids = [*self.server.workers(), *self.server.committers()]
        fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
        return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def seen(bench: Bench) -> None:
    for share, record in FILTERS.items():
        what = f"A filter seen before that keeps {share}, against none"
        bench.compare(what, lambda record=record: bench.measure({"filter": record}), lambda: bench.measure({}))


def new(bench: Bench) -> None:
    for share, record in FILTERS.items():
        times = [bench.milliseconds({"filter": {"$and": [record, {"price": {"$gte": -n}}]}}) for n in range(40)]
        print(f"A new filter that keeps {share}: {statistics.median(times):.0f} ms, and at most {max(times):.0f}")
    print(f"  After these, the worker holds {bench.megabytes():.0f} MB of its own", flush=True)


@contextmanager
def changing_stock(bench: Bench, batch: int) -> Iterator[None]:
    """Each request has `batch` changes."""
    stop = threading.Event()
    statuses: list[int] = []
    started = time.monotonic()

    def patch(thread: int) -> None:
        rng = np.random.default_rng()
        connection = HTTPConnection("127.0.0.1", bench.server.port)
        due = started + batch * thread / CHANGES_A_SECOND
        while not stop.wait(max(due - time.monotonic(), 0)):
            features = {"in_stock": bool(rng.random() < 0.9), "price": round(200 * rng.random(), 2)}
            changed = rng.integers(bench.actions, size=batch)
            body = json.dumps({"actions": [{"action": f"a{n}", "features": features} for n in changed]})
            connection.request("PATCH", "/v1/actions", body.encode())
            answer = connection.getresponse()
            answer.read()
            statuses.append(answer.status)
            due += batch * PATCHING_THREADS / CHANGES_A_SECOND
        connection.close()

    threads = [threading.Thread(target=patch, args=(number,)) for number in range(PATCHING_THREADS)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert set(statuses) == {200}
    print(f"    ({batch * len(statuses) / (time.monotonic() - started):.0f} changes a second)", flush=True)


def stock(bench: Bench) -> None:
    fields = {"filter": FILTERS["90%"]}
    for batch in (1, 10):
        what = f"With {CHANGES_A_SECOND} changes a second, {batch} to a request, against none"
        changing = partial(bench.measure, fields, partial(changing_stock, bench, batch))
        bench.compare(what, changing, partial(bench.measure, fields))


PARTS = {"seen": seen, "new": new, "stock": stock}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--actions", type=int, default=1_000_000)
    parser.add_argument("--postgresql", action="store_true")
    parser.add_argument("--folder", type=Path, help="keeps the database")
    parser.add_argument("--seconds", type=int, default=3, help="of each measurement")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    with ExitStack() as stack:
        kept = stack.enter_context(workspace(options.folder)) / f"filters-{options.actions}.db"
        if not kept.exists():
            with open_database(url_of(kept)) as db:
                catalogue.put(db, products(options.actions))
                models.save(db, random_model(options.actions), TrainingSummary(), "live")
        url = url_of(Path(shutil.copy(kept, stack.enter_context(tempfile.TemporaryDirectory()))))
        if options.postgresql:
            url = stack.enter_context(on_postgresql(url))
        bench = Bench(stack.enter_context(serving(url)), options.actions, options.seconds, options.rounds)
        os.sync()  # The copied database would be written out during a measurement.
        before = bench.megabytes()
        first = bench.milliseconds({"filter": FILTERS["90%"]})
        print(f"The worker's first filter: {first:,.0f} ms, and from {before:.0f} to {bench.megabytes():.0f} MB")
        for part in options.parts or PARTS:
            PARTS[part](bench)


if __name__ == "__main__":
    main()

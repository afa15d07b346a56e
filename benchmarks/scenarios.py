"""What fifty small scenarios cost a worker, beside one: memory, threads, and the polling. It needs Linux.

python -m benchmarks.scenarios
"""

import os
import re
import tempfile
import time
from pathlib import Path

from potec.findings import TrainingSummary
from potec.records import DEFAULT_SCENARIO, Action
from potec.store import catalogue, models, scenarios
from potec.store.database import Database, open_database
from tests.support.models import small_catalogue, small_model
from tests.support.server import Server, serving

SCENARIOS = 50
ACTIONS = 2000
SECONDS = 15  # of each measurement
CHANGES_A_SECOND = 20
CATALOGUE = [Action(each.action, each.features | {"in_stock": True}) for each in small_catalogue(ACTIONS)]


def add_scenario(db: Database, name: str, seed: int) -> None:
    """Each has a model of its own, and a standing filter."""
    if name != DEFAULT_SCENARIO:
        scenarios.add(db, name, {})
    scenarios.change(db, name, {"filter": {"in_stock": True}})
    version = catalogue.current_version(db)
    model = small_model(CATALOGUE, clusters=30, dimension=32, seed=seed, catalogue_version=version)
    models.save(db.for_scenario(name), model, TrainingSummary(), "live")


def processor_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def share_of_a_core(pid: int, db: Database, changes_a_second: int) -> float:
    """Another process changes the stock, so that the worker does nothing but follow it."""
    before, started = processor_seconds(pid), time.monotonic()
    for change in range(SECONDS * changes_a_second):
        catalogue.merge(db, [Action(f"a{change % ACTIONS}", {"in_stock": False})])
        time.sleep(1 / changes_a_second)
    time.sleep(max(0, started + SECONDS - time.monotonic()))
    return (processor_seconds(pid) - before) / (time.monotonic() - started)


def measure(server: Server, db: Database, names: list[str]) -> str:
    for name in names * 5:
        answer = server.http.post("/v1/decisions", json={"context": {"x": 1}, "scenario": name})
        assert answer.json()["model"]
    (pid,) = server.workers()
    idle = share_of_a_core(pid, db, 0)
    following = share_of_a_core(pid, db, CHANGES_A_SECOND)
    status = dict(re.findall(r"(\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
    memory = f"{int(status['VmRSS']) / 1024:.0f} MiB, {status['Threads']} threads"
    return f"{memory}, {idle:.1%} of a core when idle, {following:.1%} while the stock changes"


def main() -> None:
    for count in (1, SCENARIOS):
        names = [DEFAULT_SCENARIO, *(f"use-{number}" for number in range(1, count))]
        with tempfile.TemporaryDirectory() as folder, open_database(url := f"sqlite:///{folder}/potec.db") as db:
            catalogue.put(db, CATALOGUE)
            for seed, name in enumerate(names):
                add_scenario(db, name, seed)
            with serving(url) as server:
                print(f"{count} scenarios: {measure(server, db, names)}", flush=True)


if __name__ == "__main__":
    main()

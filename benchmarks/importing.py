"""Times `potec import logs` on SQLite beside `json.loads` and one bare `executemany` of the same rows.

It also times reading the rows back, and the small writes of another process while an import runs.

    python -m benchmarks.importing [--rows N] [--repeats N] [--file LOGS.jsonl]

With --events, it times `potec import events` instead, on SQLite and on a PostgreSQL cluster of its own.

    python -m benchmarks.importing --events 1000000
"""

import argparse
import json
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.commands import potec
from potec.store import logs
from potec.store.database import open_database
from potec.store.tables.logs import decisions
from potec_trainer.simulation.files import log_record, write_lines
from potec_trainer.simulation.shop import Shop
from tests.support.postgres import Postgres, find_binaries

SUBJECTS = 1_000_000
ACTIONS = 100_000


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def reference(file: Path, database: Path) -> None:
    """No checks, no ids, no index, one transaction."""
    with file.open() as lines, closing(sqlite3.connect(database)) as connection, connection:
        rows = ((json.dumps(r["context"]), r["action"], r["reward"], r["propensity"]) for r in map(json.loads, lines))
        connection.execute("CREATE TABLE logs (context TEXT, action TEXT, reward REAL, propensity REAL)")
        connection.executemany("INSERT INTO logs VALUES (?, ?, ?, ?)", rows)


def start_import(file: Path, url: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "potec_cli", "import", "logs", str(file)]
    environment = os.environ | {"POTEC_DATABASE_URL": url}
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def finish(importer: subprocess.Popen[bytes]) -> None:
    messages = importer.communicate()[1]
    if importer.returncode:
        sys.exit(messages.decode())


def run_import(file: Path, url: str) -> None:
    finish(start_import(file, url))


def rows_read_a_second(url: str) -> float:
    with open_database(url) as db:
        start = time.perf_counter()
        rows = sum(1 for _ in logs.read(db, logs.RewardRules(), time.time()))
        return rows / (time.perf_counter() - start)


def waits_beside_import(file: Path, url: str) -> list[float]:
    """The seconds that each of a stream of durable one-row writes takes."""
    row = {"time": 0, "context": "{}", "action": "a", "propensity": 1, "propensity_source": "served"}
    waits: list[float] = []
    with open_database(url) as db:
        importer = start_import(file, url)
        while importer.poll() is None:
            start = time.perf_counter()
            with db.append() as connection:
                connection.execute(decisions.insert(), row | {"decision_id": str(len(waits))})
            waits.append(time.perf_counter() - start)
            time.sleep(0.005)
    finish(importer)
    return waits


def write_events(file: Path, count: int) -> Path:
    """A CSV file in the order of time, with subjects at random. That is the worst order for the index of subjects."""
    rng = np.random.default_rng(0)
    pairs = zip(rng.integers(SUBJECTS, size=count), rng.integers(ACTIONS, size=count), strict=True)
    with file.open("w") as out:
        out.write("user_id,item_id,event_type,timestamp\n")
        for second, (subject, action) in enumerate(pairs, 1_700_000_000):
            out.write(f"user-{subject},sku-{action},view,{second}\n")
    return file


def time_events(count: int) -> None:
    """PostgreSQL's own work is not in the command's processor time, but the command waits for it."""
    with tempfile.TemporaryDirectory() as name:
        database = Path(name) / "potec.db"
        file = write_events(Path(name) / "events.csv", count)
        print(f"{count:,} events into SQLite: {potec(database, 'import', 'events', file)}", flush=True)
        if (binaries := find_binaries()) is None:
            print("PostgreSQL is not installed.")
            return
        cluster = Postgres(binaries)
        try:
            cluster.start(durable=True)
            print(f"{count:,} events into PostgreSQL: {potec(cluster.new_database(), 'import', 'events', file)}")
        finally:
            cluster.destroy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--file", type=Path, help="JSON Lines of your own, in place of the simulated shop's")
    parser.add_argument("--events", type=int, metavar="N", help="time an import of so many events instead")
    arguments = parser.parse_args()
    if arguments.events:
        time_events(arguments.events)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = arguments.file or write_lines(folder / "logs.jsonl", map(log_record, Shop().stream_logs(arguments.rows)))
        empty = folder / "empty.jsonl"
        empty.touch()
        runs = [
            (
                seconds(reference, file, folder / f"bare-{n}.db"),
                seconds(run_import, file, f"sqlite:///{folder}/full-{n}.db"),
                seconds(run_import, empty, f"sqlite:///{folder}/empty-{n}.db"),
            )
            for n in range(arguments.repeats)
        ]
        bare, whole, start_up = map(statistics.median, zip(*runs, strict=True))
        read = rows_read_a_second(f"sqlite:///{folder}/full-0.db")
        waits = 1000 * np.array(waits_beside_import(file, f"sqlite:///{folder}/busy.db"))
    print(f"json.loads and executemany  {bare:.2f} s")
    print(f"potec import logs           {whole:.2f} s, {whole / bare:.2f} times the reference")
    print(f"the same less its start-up  {whole - start_up:.2f} s, {(whole - start_up) / bare:.2f} times")
    print(f"reading the rows back       {read:,.0f} a second")
    print(f"a write beside an import    99% in {np.percentile(waits, 99):.0f} ms, all in {waits.max():.0f} ms")


if __name__ == "__main__":
    main()

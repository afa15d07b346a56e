"""Runs `potec` as a user would, and measures its time and memory. For Linux."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from potec.records import Json
from potec_trainer.simulation.shop import Shop
from tests.support.server import POTEC, environment


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float  # the peak of resident memory, the pages of mapped files included
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:,.1f} s ({self.processor_seconds:,.1f} s of processor), {self.megabytes:,.0f} MB"


def url_of(database: Path) -> str:
    return f"sqlite:///{database.resolve()}"


def potec(database: Path, *arguments: object) -> Run:
    started = time.perf_counter()
    command, env = [*POTEC, *map(str, arguments)], environment(url_of(database), promotion="always")
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"potec {arguments[0]} failed.")
    return Run(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, output)


@contextmanager
def workspace(kept: Path | None) -> Iterator[Path]:
    """The folder in which databases are prepared. One that was named is kept, and a later run uses them again."""
    with tempfile.TemporaryDirectory() as temporary:
        (folder := kept or Path(temporary)).mkdir(parents=True, exist_ok=True)
        yield folder


def imported_shop(folder: Path, actions: int, rows: int) -> Path:
    """A database that holds the simulated shop's catalogue and logs."""
    database, shop = folder / f"shop-{actions}-{rows}.db", Shop(actions)
    ready = database.with_suffix(".imported")
    if not ready.exists():
        for kind, records in (("actions", shop.catalogue()), ("logs", shop.logs(rows, np.random.default_rng(0)))):
            file = write_lines(database.with_suffix(".jsonl"), records)
            print(f"{database.stem}, import {kind}: {potec(database, 'import', kind, file)}", flush=True)
            file.unlink()
        ready.touch()
    return database


def train(database: Path, what: str) -> Run:
    """A first training, on a copy, so that every run starts from the same database. The copy is `trained(database)`."""
    for stale in database.parent.glob(f"{trained(database).name}*"):
        if stale.is_file():
            stale.unlink()
    shutil.copy(database, trained(database))
    run = potec(trained(database), "train", "--json")
    summary = json.loads(run.output)
    print(f"{what}, potec train on {summary['rows']:,} rows and {summary['actions']:,} actions: {run}", flush=True)
    return run


def trained(database: Path) -> Path:
    return database.with_suffix(".trained.db")


def click_rates(database: Path, actions: int) -> str:
    """What the live model and the shop's own rule truly earn: speed is worth nothing if the model did not learn."""
    shop, rng = Shop(actions), np.random.default_rng(1)
    visitors = shop.visitors(5000, rng)
    file = write_lines(database.with_suffix(".jsonl"), ({"context": context} for context in visitors.contexts))
    lines = potec(database, "predict", file).output.splitlines()
    chosen = np.array([shop.number(json.loads(line)["action"]) for line in lines])
    ours, theirs = (shop.click_rate(visitors, each).mean() for each in (chosen, shop.logger(visitors, rng)[0]))
    return f"true click rate {ours:.3f} as served, against the logger's {theirs:.3f}"


def write_lines(path: Path, records: Iterable[Json]) -> Path:
    with path.open("wb") as file:
        file.writelines(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE) for record in records)
    return path

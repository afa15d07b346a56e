"""`potec export`"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Annotated, Literal

import typer

from potec.errors import InvalidInputError
from potec_cli.scenario_flag import OneOrAllScenarios

app = typer.Typer()
group = typer.Typer(
    help="Write out the logs, the events or the catalogue, in a form that can be imported.", no_args_is_help=True
)
app.add_typer(group, name="export")

Out = Annotated[Path | None, typer.Option(help="Default: standard output.", metavar="FILE", dir_okay=False)]
_FORMAT = typer.Option(help="Default: by the name of --out, or else jsonl.")


@group.command()
def logs(
    format: Annotated[Literal["jsonl", "csv", "parquet", "dsjson"] | None, _FORMAT] = None,
    out: Out = None,
    scenario: OneOrAllScenarios = None,
) -> None:
    """Write every decision, imported or served, as a log record."""
    from potec.settings import load_settings
    from potec.store import catalogue, logs, scenarios
    from potec.store.database import open_database
    from potec_trainer.ingest.formats.writers.records import format_for, write_logs

    settings = load_settings()
    format = format or format_for(out or "")
    with _opened(out, format) as stream, open_database(settings.database_url, create=False) as db:
        rules_of = scenarios.reward_rules(db, settings)
        if scenario is None:
            stored = logs.read_all(db, rules_of, time.time())
        else:
            stored = logs.read(db.for_scenario(scenario), rules_of(scenario), time.time(), trainable_only=False)
        has_scenarios = len(scenarios.names(db)) > 1
        if format == "dsjson":  # It lists the catalogue, so it needs each row's version in this database.
            records = (logs.as_record(log) | {"_listed_version": log.catalogue_version} for log in stored)
        else:
            records = (logs.as_record(log) for log in stored)
        written = write_logs(records, stream, format, lambda version: catalogue.read(db, version), has_scenarios)
    if out is not None:
        typer.echo(f"Logs written to {out}: {written:,}.", err=True)


@group.command()
def events(format: Annotated[Literal["jsonl", "csv", "parquet"] | None, _FORMAT] = None, out: Out = None) -> None:
    """Write every event, imported or sent, as an event record."""
    from potec.settings import load_settings
    from potec.store import events
    from potec.store.database import open_database
    from potec_trainer.ingest.formats.writers.records import write_events

    chosen = format or _format_without_dsjson(out)
    with _opened(out, chosen) as stream, open_database(load_settings().database_url, create=False) as db:
        written = write_events(map(events.as_record, events.read(db)), stream, chosen)
    if out is not None:
        typer.echo(f"Events written to {out}: {written:,}.", err=True)


@group.command()
def actions(
    format: Annotated[Literal["jsonl", "csv", "parquet"] | None, _FORMAT] = None,
    out: Out = None,
    version: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="An earlier version of the catalogue.")
    ] = None,
) -> None:
    """Write the catalogue as action records."""
    from potec.settings import load_settings
    from potec.store import catalogue
    from potec.store.database import open_database
    from potec.store.eligibility import action_record
    from potec_trainer.ingest.formats.writers.records import write_actions

    chosen = format or _format_without_dsjson(out)
    with _opened(out, chosen) as stream, open_database(load_settings().database_url, create=False) as db:
        current = catalogue.current_version(db)
        if version is not None and version > current:
            raise InvalidInputError(f"The catalogue has no version {version}; it is at version {current}.")
        written = write_actions(map(action_record, catalogue.read(db, version)), stream, chosen)
    if out is not None:
        typer.echo(f"Actions written to {out}: {written:,}.", err=True)


def _format_without_dsjson(out: Path | None) -> Literal["jsonl", "csv", "parquet"]:
    from potec_trainer.ingest.formats.writers.records import format_for

    chosen = format_for(out or "")
    if chosen == "dsjson":
        raise InvalidInputError("dsjson holds logs alone. Give --format jsonl, csv or parquet.")
    return chosen


@contextmanager
def _opened(path: Path | None, format: str) -> Iterator[IO[bytes]]:
    """A file appears whole or not at all, and an earlier one of its name outlives a failure.

    Call it before opening the database. It looks into the file, which may be SQLite's, and a process loses its POSIX
    locks on a file when it closes any descriptor of it.
    """
    if path is None or str(path) == "-":
        if format == "parquet" and sys.stdout.isatty():
            raise InvalidInputError("Parquet is not text. Give --out FILE.")
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif path.exists() and not path.is_file():  # a pipe or a device, which cannot be replaced
        with path.open("wb") as stream:
            yield stream
    else:
        with _replacing(path.resolve()) as stream:
            yield stream


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    if not path.parent.is_dir():
        raise InvalidInputError(f"There is no folder {path.parent}. Create it, or give another --out.")
    if path.is_file():
        with path.open("rb") as existing:
            if existing.read(15) == b"SQLite format 3":
                raise InvalidInputError(f"--out would overwrite the database {path}. Name another file.")
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)

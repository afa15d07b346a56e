"""The record of a scenario's training runs: when each began, and the model or the failure that it ended with."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, fields
from typing import Literal

from sqlalchemy import Connection, Select, func, insert, or_, select, update
from sqlalchemy.exc import SQLAlchemyError

from potec.errors import CannotTrainError, PotecError
from potec.store import logs, scenarios
from potec.store.database import Database
from potec.store.tables.base import last_key
from potec.store.tables.events import events
from potec.store.tables.logs import decisions, imports
from potec.store.tables.runs import runs

# "declined": the logs held too little to learn from. "crashed": the process ended before it could record an outcome.
Outcome = Literal["running", "trained", "declined", "failed", "crashed"]

_CRASH_MESSAGE = "The process ended before the run did."
_MAX_MESSAGE_LENGTH = 2000


@dataclass(frozen=True)
class Run:
    key: int
    started: float
    finished: float | None
    outcome: Outcome
    model: str | None
    message: str | None
    last_key: int  # of the newest decision when the run began
    last_event_key: int | None = None  # the same for the events


@dataclass
class Result:
    """What the trainer fills in while its run is recorded."""

    model: str | None = None
    message: str | None = None


def training_lock(db: Database, *, wait: bool) -> AbstractContextManager[None]:
    """Each scenario has its own, so that they can train side by side."""
    return db.lock(db.own_lock("train"), wait)


def all_training_locks(db: Database) -> AbstractContextManager[None]:
    """Waits for the trainings of every scenario, for a change of what they share."""
    return db.locks([db.for_scenario(name).own_lock("train") for name in scenarios.names(db)])


@contextmanager
def recorded(db: Database, clock: Callable[[], float] = time.time) -> Iterator[Result]:
    """Records the block as a run. The caller holds the `training_lock`, so an earlier run still open has crashed."""
    started = clock()
    with db.write() as connection:
        _close_open_runs(connection, db.scenario, _CRASH_MESSAGE, started)
        newest = {"last_key": last_key(connection, decisions), "last_event_key": last_key(connection, events)}
        opening = insert(runs).values(scenario=db.scenario, started=started, outcome="running", **newest)
        key = connection.execute(opening.returning(runs.c.key)).scalar_one()
    result = Result()
    try:
        yield result
    except BaseException as error:
        result.message = _explain(error)
        outcome: Outcome = "declined" if isinstance(error, CannotTrainError) else "failed"
        # If the database is the cause, this fails too and must not hide the first error. The next run closes this one.
        with suppress(SQLAlchemyError, PotecError, OSError):
            _finish(db, key, outcome, result, clock())
        raise
    _finish(db, key, "trained", result, clock())


def close_abandoned(db: Database, now: float) -> None:
    """Marks an open run as crashed. Raises ConflictError where its trainer is still at work."""
    with training_lock(db, wait=False), db.write() as connection:
        _close_open_runs(connection, db.scenario, _CRASH_MESSAGE, now)


def record_crash(db: Database, message: str, after_run: int, started: float, now: float) -> None:
    """Records that a trainer which began after run `after_run` has died, even if it had not yet opened its own run.

    Raises ConflictError where another trainer is at work.
    """
    with training_lock(db, wait=False), db.write() as connection:
        _close_open_runs(connection, db.scenario, message, now)
        later = select(runs.c.key).where(runs.c.scenario == db.scenario, runs.c.key > after_run)
        if connection.scalar(later.limit(1)) is None:
            crash = {"outcome": "crashed", "message": _storable(message), "last_key": 0}
            connection.execute(insert(runs).values(scenario=db.scenario, started=started, finished=now, **crash))


def listing(db: Database, limit: int = 20, outcome: Outcome | None = None) -> list[Run]:
    """The newest runs, newest first."""
    own = select(*(runs.c[field.name] for field in fields(Run))).where(runs.c.scenario == db.scenario)
    query = own.order_by(runs.c.key.desc()).limit(limit)
    if outcome is not None:
        query = query.where(runs.c.outcome == outcome)
    with db.read() as connection:
        return [Run(**row) for row in connection.execute(query).mappings()]


def new_rows(db: Database, rules: logs.RewardRules, now: float, enough: int) -> int:
    """How many decisions and events have become fit to train on since the last run that made a model began.

    It counts no further than `enough`.
    """
    run = next(iter(listing(db, 1, "trained")), None)
    count = 0
    with db.read() as connection:
        for query in (_new_decisions(db.scenario, run, rules, now), _new_events(connection, run)):
            newest = query.limit(enough - count).subquery()
            count += connection.scalar(select(func.count()).select_from(newest)) or 0
    return count


def _new_decisions(scenario: str, run: Run | None, rules: logs.RewardRules, now: float) -> Select[int]:
    d = decisions.c
    query = select(d.key).where(logs.trainable(scenario, rules, now))
    if run is not None:
        imported_since = d.import_key.in_(select(imports.c.key).where(imports.c.finished > run.started))
        closed_since = ~d.settled & (d.time > run.started - rules.window)
        query = query.where(or_(d.key > run.last_key, imported_since, closed_since))
    return query.order_by(d.key.desc())


def _new_events(connection: Connection, run: Run | None) -> Select[int]:
    e = events.c
    query = select(e.key).where(logs.visible(events))
    if run is not None:
        seen_up_to = run.last_event_key or 0
        # An import that was under way when the run began has rows among the keys that the run saw.
        later = select(imports.c.key).where(imports.c.kind == events.name, imports.c.finished > run.started)
        after_key = min([seen_up_to, *connection.scalars(later.with_only_columns(imports.c.after_key))])
        query = query.where(e.key > after_key, or_(e.key > seen_up_to, e.import_key.in_(later)))
    return query.order_by(e.key.desc())


def _finish(db: Database, key: int, outcome: Outcome, result: Result, now: float) -> None:
    message = result.message and _storable(result.message)
    ending = update(runs).values(finished=now, outcome=outcome, model=result.model, message=message)
    with db.write() as connection:
        connection.execute(ending.where(runs.c.key == key))


def _close_open_runs(connection: Connection, scenario: str, message: str, now: float) -> None:
    closing = update(runs).values(outcome="crashed", message=_storable(message), finished=now)
    connection.execute(closing.where(runs.c.scenario == scenario, runs.c.outcome == "running"))


def _explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "It was stopped before it had finished."
    return str(error) if isinstance(error, PotecError) else f"{type(error).__name__}: {error}"


def _storable(message: str) -> str:
    """PostgreSQL refuses NUL and lone surrogates, which an error that quotes its input may hold."""
    return message[:_MAX_MESSAGE_LENGTH].replace("\0", "\\0").encode(errors="backslashreplace").decode()

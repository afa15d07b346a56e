"""A scenario's live model, and the one on trial. Every change is one transaction, and is recorded with its reason."""

import time
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Connection, Row, Select, func, insert, select, update

from potec.errors import ConflictError, NotFoundError
from potec.store.database import Database
from potec.store.tables.logs import decisions
from potec.store.tables.models import models, promotions, trials

# "retired": it was live, or on trial, and another took its place.
Status = Literal["live", "trial", "rejected", "waiting", "retired"]
Outcome = Literal["promoted", "rejected", "superseded"]

CALLERS_BASELINE = "the caller's baseline"  # what a first model is tried against, in a sentence
FIRST_SHARE = 0.2  # of the requests, which a model gets when its trial begins


@dataclass(frozen=True)
class Trial:
    key: int
    model: str
    baseline: str | None  # the live model; None where a first model is tried against the callers' baselines
    share: float  # of the subjects, and of the requests without one, which go to `model`

    @property
    def against(self) -> str:
        return self.baseline or CALLERS_BASELINE


@dataclass(frozen=True)
class Routing:
    """The models that take traffic."""

    live: str | None
    trial: Trial | None


@dataclass(frozen=True)
class Promotion:
    """A change of the live model."""

    time: float
    model: str
    previous: str | None
    reason: str


@dataclass(frozen=True)
class Expected:
    """The live model that somebody saw when they asked for a change. The change is refused if another is live."""

    live: str | None


def routing(db: Database) -> Routing:
    with db.read() as connection:
        return current(connection, db.scenario)


def current(connection: Connection, scenario: str) -> Routing:
    """It reads with one statement, so that the live model and the trial are of the same moment."""
    newest = _promotions(scenario, promotions.c.model).limit(1).scalar_subquery()
    one_row = select(newest.label("live")).subquery()
    columns = one_row.c.live, trials.c.key, trials.c.model, trials.c.baseline, trials.c.share
    is_running = (trials.c.scenario == scenario) & trials.c.ended.is_(None)
    query = select(*columns).outerjoin_from(one_row, trials, is_running)
    live, trial_key, *trial = connection.execute(query).all()[0]
    return Routing(live, None if trial_key is None else Trial(trial_key, *trial))


def promote(
    db: Database, model: str, reason: str, now: float | None = None, expected: Expected | None = None
) -> Promotion | None:
    """Makes a model live and ends any trial. Returns None if it was live already."""
    with db.write() as connection:
        _check_live(connection, db.scenario, expected)
        if not _exists(connection, db.scenario, model):
            raise NotFoundError(f"There is no model {model!r}. `potec models list` shows those that there are.")
        before = current(connection, db.scenario)
        now = time.time() if now is None else now
        if before.live != model:
            return make_live(connection, db.scenario, model, reason, now)
        if before.trial is not None:
            end_trial(connection, before.trial, "superseded", f"{model} stayed live. {reason}", now)
        return None


def rollback(db: Database, reason: str, now: float | None = None, expected: Expected | None = None) -> Promotion:
    """Restores the model that was live before this one and ends any trial. Each further rollback goes further back."""
    with db.write() as connection:
        _check_live(connection, db.scenario, expected)
        row = last_promotion(connection, db.scenario)
        live = row and row.model
        # Each promotion points to the one that a rollback returns to. Models that have been deleted are skipped.
        while row is not None and (row.model == live or not _exists(connection, db.scenario, row.model)):
            row = connection.execute(select(promotions).where(promotions.c.key == row.returns_to)).first()
        if row is None:
            raise ConflictError(
                "No earlier live model is stored, so there is nothing to roll back to. "
                "`potec models promote ID` makes any stored model live."
            )
        return _change_live(
            connection, db.scenario, row.model, reason, time.time() if now is None else now, row.returns_to
        )


def end_first_trial(db: Database, reason: str, expected: Expected | None = None) -> Trial | None:
    """Ends a trial against the callers' baselines, and returns it. Returns None if no such trial is running."""
    with db.write() as connection:
        _check_live(connection, db.scenario, expected)
        before = current(connection, db.scenario)
        if before.live is not None or before.trial is None:
            return None
        end_trial(connection, before.trial, "superseded", reason, time.time())
        return before.trial


def history(db: Database, limit: int | None = None) -> list[Promotion]:
    """The changes of the live model, newest first."""
    columns = promotions.c.time, promotions.c.model, promotions.c.previous, promotions.c.reason
    with db.read() as connection:
        rows = connection.execute(_promotions(db.scenario, *columns).limit(limit))
        return [Promotion(*row) for row in rows]


def last_promotion(connection: Connection, scenario: str) -> Row[Any] | None:
    return connection.execute(_promotions(scenario, promotions).limit(1)).first()


def make_live(connection: Connection, scenario: str, model: str, reason: str, now: float) -> Promotion:
    last = last_promotion(connection, scenario)
    return _change_live(connection, scenario, model, reason, now, None if last is None else last.key)


def begin_trial(connection: Connection, scenario: str, model: str, reason: str, now: float) -> None:
    """The new trial replaces any that is running. With no live model, it is against the callers' baselines."""
    before = current(connection, scenario)
    if before.trial is not None:
        end_trial(connection, before.trial, "superseded", f"{model} took its place on trial.", now)
    after_key = connection.scalar(select(func.max(decisions.c.key))) or 0
    begun = {"model": model, "baseline": before.live, "share": FIRST_SHARE, "after_key": after_key, "started": now}
    connection.execute(insert(trials).values(scenario=scenario, **begun))
    _set_status(connection, model, "trial", reason)


def end_trial(connection: Connection, trial: Trial, outcome: Outcome, reason: str, now: float) -> None:
    connection.execute(
        update(trials).where(trials.c.key == trial.key).values(ended=now, outcome=outcome, finding=reason)
    )
    if outcome != "promoted":
        _set_status(connection, trial.model, "rejected" if outcome == "rejected" else "retired", reason)


def _promotions(scenario: str, *columns: Any) -> Select[*tuple[Any, ...]]:
    """Newest first."""
    return select(*columns).where(promotions.c.scenario == scenario).order_by(promotions.c.key.desc())


def _check_live(connection: Connection, scenario: str, expected: Expected | None) -> None:
    """It runs in the transaction of the change, since two requests could both pass a check that came before it."""
    if expected is None:
        return
    live = current(connection, scenario).live
    if live != expected.live:
        raise ConflictError(
            f"The live model has changed since you looked: {live or 'none'} is live now. "
            "Look again, and repeat if need be."
        )


def _change_live(
    connection: Connection, scenario: str, model: str, reason: str, now: float, returns_to: int | None
) -> Promotion:
    before = current(connection, scenario)
    if before.trial is not None and before.trial.model == model:
        end_trial(connection, before.trial, "promoted", reason, now)
    elif before.trial is not None:
        end_trial(connection, before.trial, "superseded", f"Its trial ended when {model} went live.", now)
    if before.live is not None:
        _set_status(connection, before.live, "retired", f"{model} took its place.")
    _set_status(connection, model, "live", reason)
    change = {"time": now, "model": model, "previous": before.live, "reason": reason, "returns_to": returns_to}
    connection.execute(insert(promotions).values(scenario=scenario, **change))
    return Promotion(now, model, before.live, reason)


def _set_status(connection: Connection, model: str, status: Status, reason: str) -> None:
    connection.execute(update(models).where(models.c.model == model).values(status=status, reason=reason))


def _exists(connection: Connection, scenario: str, model: str) -> bool:
    query = select(models.c.key).where(models.c.scenario == scenario, models.c.model == model)
    # No id holds other characters, and PostgreSQL would refuse some of them.
    return model.isprintable() and connection.scalar(query) is not None

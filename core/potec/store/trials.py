"""Trials: their record, and the changes that a review makes."""

from dataclasses import dataclass, fields

from sqlalchemy import select, update

from potec.store import registry
from potec.store.database import Database
from potec.store.registry import Outcome, Trial
from potec.store.tables.models import trials


@dataclass(frozen=True)
class TrialRecord:
    key: int
    model: str
    baseline: str | None
    share: float
    after_key: int  # Its decisions all have larger keys than this.
    started: float
    ended: float | None
    outcome: Outcome | None
    finding: str | None

    @property
    def trial(self) -> Trial:
        return Trial(self.key, self.model, self.baseline, self.share)


def listing(db: Database, limit: int | None = None) -> list[TrialRecord]:
    """The scenario's trials, newest first. Only the newest can be running."""
    own = select(*(trials.c[field.name] for field in fields(TrialRecord))).where(trials.c.scenario == db.scenario)
    with db.read() as connection:
        rows = connection.execute(own.order_by(trials.c.key.desc()).limit(limit))
        return [TrialRecord(**row) for row in rows.mappings()]


def running(db: Database) -> TrialRecord | None:
    return next((trial for trial in listing(db, 1) if trial.ended is None), None)


def update_running(db: Database, trial: Trial, share: float, finding: str) -> bool:
    """Returns False, and changes nothing, if the trial has ended or been widened since it was read."""
    with db.write() as connection:
        if registry.current(connection, db.scenario).trial != trial:
            return False
        connection.execute(update(trials).where(trials.c.key == trial.key).values(share=share, finding=finding))
        return True


def conclude(db: Database, trial: Trial, won: bool, finding: str, now: float) -> bool:
    """Returns False, and changes nothing, if the trial has ended or been widened since it was read."""
    with db.write() as connection:
        if registry.current(connection, db.scenario).trial != trial:
            return False
        if won:
            registry.make_live(connection, db.scenario, trial.model, finding, now)
        else:
            registry.end_trial(connection, trial, "rejected", finding, now)
        return True

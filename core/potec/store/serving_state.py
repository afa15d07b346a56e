"""All that a worker follows in the database, in one statement that is built once.

The thread that reads it shares an interpreter with the requests, which wait for as long as it works.
"""

from typing import Any, NamedTuple

from sqlalchemy import Column, ColumnElement, ScalarSelect, select

from potec.store.database import Database
from potec.store.registry import Routing, Trial
from potec.store.tables.catalogue import catalogue_versions
from potec.store.tables.models import promotions, trials
from potec.store.tables.runs import runs


class TrainingStatus(NamedTuple):
    last_success: float | None
    failed: bool  # the last run that has ended


class ServingState(NamedTuple):
    routing: Routing
    catalogue_version: int
    training: TrainingStatus


def _newest(column: Column[Any], *where: ColumnElement[bool]) -> ScalarSelect[Any]:
    (key,) = column.table.primary_key
    return select(column).where(*where).order_by(key.desc()).limit(1).scalar_subquery()


_NEWEST = select(
    _newest(promotions.c.model).label("live"),
    _newest(catalogue_versions.c.version).label("version"),
    _newest(runs.c.finished, runs.c.outcome == "trained").label("last_success"),
    _newest(runs.c.outcome, runs.c.outcome != "running").label("last_outcome"),
).subquery()
_STANDING = select(_NEWEST, trials.c.key, trials.c.model, trials.c.baseline, trials.c.share).outerjoin_from(
    _NEWEST, trials, trials.c.ended.is_(None)
)


def read(db: Database) -> ServingState:
    with db.read() as connection:
        live, version, last_success, last_outcome, *trial = connection.execute(_STANDING).all()[0]
    routing = Routing(live, None if trial[0] is None else Trial(*trial))
    return ServingState(routing, version or 0, TrainingStatus(last_success, last_outcome in ("failed", "crashed")))

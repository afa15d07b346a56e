"""What a worker polls the database for: which models serve, the catalogue's version, and how training is going.

It is one statement, built once, because the polling thread holds the interpreter's lock and so delays the requests.
"""

from typing import Any, NamedTuple

from sqlalchemy import Column, ColumnElement, ScalarSelect, select

from potec.store.database import Database
from potec.store.registry import Routing, Trial
from potec.store.tables.catalogue import catalogue_versions
from potec.store.tables.models import promotions, trials
from potec.store.tables.runs import runs


class TrainingStatus(NamedTuple):
    last_success: float | None  # when the last run that made a model ended
    failed: bool  # whether the last run that ended had failed or crashed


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
_STATE = select(_NEWEST, trials.c.key, trials.c.model, trials.c.baseline, trials.c.share).outerjoin_from(
    _NEWEST, trials, trials.c.ended.is_(None)
)


def read(db: Database) -> ServingState:
    with db.read() as connection:
        live, version, last_success, last_outcome, *trial = connection.execute(_STATE).all()[0]
    routing = Routing(live, None if trial[0] is None else Trial(*trial))
    training = TrainingStatus(last_success, failed=last_outcome in ("failed", "crashed"))
    return ServingState(routing, version or 0, training)

"""What a worker polls the database for: each scenario's settings, models and training, and the catalogue's version.

It is one statement, built once, because the polling thread holds the interpreter's lock and so delays the requests.
"""

from typing import Any, NamedTuple

from sqlalchemy import Column, ColumnElement, ScalarSelect, Text, func, literal, select, union_all

from potec.records import DEFAULT_SCENARIO
from potec.store.database import Database
from potec.store.registry import Routing, Trial
from potec.store.tables.catalogue import catalogue_versions
from potec.store.tables.models import promotions, trials
from potec.store.tables.runs import runs
from potec.store.tables.scenarios import scenarios


class TrainingStatus(NamedTuple):
    last_success: float | None  # when the last run that made a model ended
    failed: bool  # whether the last run that ended had failed or crashed


class ServingState(NamedTuple):
    routing: Routing
    catalogue_version: int
    training: TrainingStatus
    settings: str = "{}"  # the scenario's own, as JSON


_IS_DEFAULT = scenarios.c.name == DEFAULT_SCENARIO
_DEFAULT_SETTINGS = func.coalesce(select(scenarios.c.settings).where(_IS_DEFAULT).scalar_subquery(), "{}")
_ALL = union_all(
    select(scenarios).where(~_IS_DEFAULT), select(literal(DEFAULT_SCENARIO, Text), _DEFAULT_SETTINGS)
).subquery()


def _newest(column: Column[Any], *where: ColumnElement[bool]) -> ScalarSelect[Any]:
    table = column.table.c
    own = select(column).where(table.scenario == _ALL.c.name, *where).correlate(_ALL)
    return own.order_by(table.key.desc()).limit(1).scalar_subquery()


_STATE = select(
    _ALL,
    _newest(promotions.c.model),
    select(func.max(catalogue_versions.c.version)).scalar_subquery(),
    _newest(runs.c.finished, runs.c.outcome == "trained"),
    _newest(runs.c.outcome, runs.c.outcome != "running"),
    *(trials.c.key, trials.c.model, trials.c.baseline, trials.c.share),
).outerjoin_from(_ALL, trials, (trials.c.scenario == _ALL.c.name) & trials.c.ended.is_(None))


def read(db: Database) -> dict[str, ServingState]:
    """By scenario."""
    with db.read() as connection:
        rows = connection.execute(_STATE).all()
    states = {}
    for name, settings, live, version, last_success, last_outcome, *trial in rows:
        routing = Routing(live, None if trial[0] is None else Trial(*trial))
        training = TrainingStatus(last_success, failed=last_outcome in ("failed", "crashed"))
        states[name] = ServingState(routing, version or 0, training, settings)
    return states

"""What the two arms of a trial, or the control and the treatment group, have earned. The database does the sums."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

from sqlalchemy import CTE, ColumnElement, Connection, Double, Select, Subquery, case, func, literal, select

from potec.freaks import EXTREMES, caps
from potec.promotion.sequential import ARMS, Arm, Moments, Total
from potec.store import logs
from potec.store.database import Database
from potec.store.tables.logs import decisions
from potec.store.trials import TrialRecord

# PostgreSQL fails a product that overflows or underflows, so each value is kept within these.
_LARGEST, _SMALLEST = 1e50, 1e-50
_MIN_SHARE = 1e-9

Conditions = Sequence[ColumnElement[bool]]


def of_trial(db: Database, trial: TrialRecord, rules: logs.RewardRules, now: float) -> Moments:
    """The model on trial is the treatment.

    Only requests that the trial itself split count, so that both models have had the same time to earn rewards. A slate
    goes to one model whole, so it is one request, with the mean reward of its positions.
    """
    d = decisions.c
    counted = (
        d.key > trial.after_key,
        d.trial == trial.key,
        d.model_probability > 0,
        (d.model == trial.model) | d.model.is_not_distinct_from(trial.baseline),
        logs.trainable(db.scenario, rules, now),
    )
    is_treated = d.model.is_not_distinct_from(trial.model)
    with db.read() as connection:
        rows = _decisions(connection, rules, counted, is_treated, 1 / d.model_probability)
        r = rows.c
        shared = r.subject, r.slate_id, r.is_treated, r.weight
        requests = (
            select(*shared, func.min(r.key).label("key"), func.avg(_capped(connection, rows, rules)).label("reward"))
            .group_by(*shared, case((r.slate_id.is_(None), r.key)))
            .subquery()
        )
        units = _units(requests, requests.c.reward)
        totals = _reward_totals(units)

        # A later request's context can depend on what the subject's arm has shown them. The first one's cannot.
        covariate = _bounded(d.covariate)
        for arm, in_arm in zip(ARMS, (~is_treated, is_treated), strict=True):
            weight = case((in_arm & d.covariate.is_not(None), 1 / d.model_probability), else_=0.0)
            totals[arm, "covariate"] = func.coalesce(covariate, 0.0) * weight
            totals[arm, "covariate_weight"] = weight
        with_first = select().select_from(units.join(decisions, d.key == units.c.first_key))
        return _moments(connection, with_first, units, totals)


def of_groups(db: Database, rules: logs.RewardRules, now: float, since: float | None = None) -> Moments:
    """Only decisions that could have been in either group count. Each position of a slate counts as a request."""
    d = decisions.c
    share = func.coalesce(d.control_share, 0.5)  # Imported decisions that do not give it all weigh the same.
    counted = [d.group.is_not(None), share.between(_MIN_SHARE, 1 - _MIN_SHARE), logs.trainable(db.scenario, rules, now)]
    if since is not None:
        counted.append(d.time >= since)
    is_treated = d.group == "treatment"
    probability = case((is_treated, 1 - share), else_=share)
    given = func.coalesce(d.weight, 1.0)  # An imported row can stand for several decisions.
    sample_weight = case((given < _SMALLEST, _SMALLEST), (given > _LARGEST, _LARGEST), else_=given)
    with db.read() as connection:
        rows = _decisions(connection, rules, counted, is_treated, sample_weight / probability)
        units = _units(rows, _capped(connection, rows, rules))
        return _moments(connection, select().select_from(units), units, _reward_totals(units))


def _decisions(
    connection: Connection,
    rules: logs.RewardRules,
    counted: Conditions,
    is_treated: ColumnElement[bool],
    weight: ColumnElement[Any],
) -> CTE:
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET LOCAL jit = off")  # Compiling the query takes longer than it saves.
    d = decisions.c
    reward = logs.reward_of(rules).label("reward")
    rows = select(d.key, d.subject, d.slate_id, is_treated.label("is_treated"), weight.label("weight"), reward)
    return rows.where(*counted).cte().prefix_with("MATERIALIZED")  # or each mention would look the reward up again


def _capped(connection: Connection, rows: CTE, rules: logs.RewardRules) -> ColumnElement[float]:
    """The reward with its freaks capped, since one of them would leave the comparison undecided for good."""
    reward = _bounded(rows.c.reward)
    usual = literal(rules.default, Double)
    farthest = select(reward).where(rows.c.reward != usual).order_by(func.abs(reward - usual).desc())
    low, high = caps(connection.scalars(farthest.limit(EXTREMES)).all(), usual=rules.default)
    bounds = [(reward < low, low), (reward > high, high)]
    capped = [(is_beyond, literal(bound, Double)) for is_beyond, bound in bounds if math.isfinite(bound)]
    return case(*capped, else_=reward) if capped else reward


def _bounded(value: ColumnElement[float]) -> ColumnElement[float]:
    largest = literal(_LARGEST, Double)
    return case(
        (func.abs(value) < _SMALLEST, 0.0), (value > largest, largest), (value < -largest, -largest), else_=value
    )


def _units(requests: CTE | Subquery, reward: ColumnElement[float]) -> Subquery:
    """A row for each subject, and for each slate or single decision that has none."""
    r = requests.c
    columns = [func.min(r.key).label("first_key")]
    for arm, in_arm in zip(ARMS, (~r.is_treated, r.is_treated), strict=True):
        columns.append(func.count(case((in_arm, 1))).label(f"{arm}_requests"))
        columns.append(func.sum(case((in_arm, reward * r.weight), else_=0.0)).label(f"{arm}_reward"))
        columns.append(func.sum(case((in_arm, r.weight), else_=0.0)).label(f"{arm}_weight"))
    anonymous_slate = case((r.subject.is_(None), r.slate_id))
    anonymous_decision = case((r.subject.is_(None) & r.slate_id.is_(None), r.key))
    return select(*columns).group_by(anonymous_decision, r.subject, anonymous_slate).subquery()


def _reward_totals(units: Subquery) -> dict[Total, ColumnElement[Any]]:
    totals: dict[Total, ColumnElement[Any]] = {}
    for arm in ARMS:
        totals[arm, "reward"] = units.c[f"{arm}_reward"]
        totals[arm, "weight"] = units.c[f"{arm}_weight"]
    return totals


def _moments(
    connection: Connection, source: Select[Any], units: Subquery, totals: dict[Total, ColumnElement[Any]]
) -> Moments:
    pairs = list(combinations_with_replacement(totals, 2))
    query = source.add_columns(
        *(func.sum(units.c[f"{arm}_requests"]) for arm in ARMS),
        *(func.count(case((units.c[f"{arm}_requests"] > 0, 1))) for arm in ARMS),
        *map(func.sum, totals.values()),
        *(func.sum(totals[one] * totals[other]) for one, other in pairs),
    )
    values = (value or 0 for value in connection.execute(query).one())
    requests: dict[Arm, int] = {arm: int(next(values)) for arm in ARMS}
    unit_counts: dict[Arm, int] = {arm: int(next(values)) for arm in ARMS}
    sums = {total: float(next(values)) for total in totals}
    return Moments(requests, unit_counts, sums, {frozenset(pair): float(next(values)) for pair in pairs})

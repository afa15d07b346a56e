"""What each model of a trial has earned."""

import math
from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, Double, case, func, literal, select

from potec.freaks import EXTREMES, caps
from potec.promotion.sequential import Tally
from potec.store import logs
from potec.store.database import Database
from potec.store.tables.logs import decisions
from potec.store.trials import TrialRecord


def tallies(db: Database, trial: TrialRecord, rules: logs.RewardRules, now: float, centre: float) -> list[Tally]:
    """Only requests that the trial itself split count, so that both models have had the same time to earn rewards.

    A slate goes to one model whole, so it is one request, with the mean reward of its positions. Freak rewards are
    capped, since one of them would leave the trial undecided for good.
    """
    d = decisions.c
    counted = (
        d.key > trial.after_key,
        d.trial == trial.key,
        d.model_probability > 0,
        d.model.in_([trial.model, trial.baseline]),
        logs.trainable(rules, now),
    )
    with db.read() as connection:
        centred_reward = func.avg(_capped_reward(connection, rules, counted)) - literal(centre, Double)
        requests = (
            select(d.model, d.model_probability, centred_reward.label("reward"))
            .where(*counted)
            .group_by(d.model, d.model_probability, d.slate_id, case((d.slate_id.is_(None), d.key)))
            .subquery()
        )
        model, probability, reward = requests.c
        sums = func.count(), func.sum(reward), func.sum(reward * reward), func.min(reward), func.max(reward)
        rows = connection.execute(
            select(model, probability, *sums).group_by(model, probability).order_by(model, probability)
        )
        return [Tally(row[0] == trial.model, *row[1:]) for row in rows]


def _capped_reward(
    connection: Connection, rules: logs.RewardRules, counted: Sequence[ColumnElement[bool]]
) -> ColumnElement[float]:
    reward = logs.reward_of(rules)
    distance = func.abs(reward - literal(rules.default, Double))
    farthest = select(reward).select_from(decisions).where(*counted).order_by(distance.desc())
    rewards = connection.scalars(farthest.limit(EXTREMES)).all()
    low, high = caps(rewards, usual=rules.default)
    bounds = [(reward < low, low), (reward > high, high)]
    capped = [(is_beyond, literal(bound, Double)) for is_beyond, bound in bounds if math.isfinite(bound)]
    return case(*capped, else_=reward) if capped else reward

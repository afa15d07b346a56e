"""What each model of a trial has earned."""

from sqlalchemy import Double, case, func, literal, select

from potec.promotion.sequential import Tally
from potec.store import logs
from potec.store.database import Database
from potec.store.tables.logs import decisions
from potec.store.trials import TrialRecord


def tallies(db: Database, trial: TrialRecord, rules: logs.RewardRules, now: float, centre: float) -> list[Tally]:
    """Only requests that the trial itself split count, so that both models have had the same time to earn rewards.

    A slate goes to one model whole, so it is one request, with the mean reward of its positions.
    """
    d = decisions.c
    centred_reward = func.avg(logs.reward_of(rules)) - literal(centre, Double)
    requests = (
        select(d.model, d.model_probability, centred_reward.label("reward"))
        .where(d.key > trial.after_key, d.trial == trial.key, d.model_probability > 0, logs.trainable(rules, now))
        .where(d.model.in_([trial.model, trial.baseline]))
        .group_by(d.model, d.model_probability, d.slate_id, case((d.slate_id.is_(None), d.key)))
        .subquery()
    )
    model, probability, reward = requests.c
    sums = func.count(), func.sum(reward), func.sum(reward * reward), func.min(reward), func.max(reward)
    with db.read() as connection:
        rows = connection.execute(
            select(model, probability, *sums).group_by(model, probability).order_by(model, probability)
        )
        return [Tally(row[0] == trial.model, *row[1:]) for row in rows]

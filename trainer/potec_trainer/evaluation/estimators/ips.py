"""Inverse propensity scoring."""

from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.sums import Sums


def ips(rows: Observations) -> Sums:
    """Unbiased where the logger could take every action that the policy takes."""
    return Sums.mean(rows, rows.action_weight * rows.reward)

"""Marginalised inverse propensity scoring, over clusters."""

from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.sums import Sums


def mips(rows: Observations) -> Sums:
    """Unbiased where the actions of one cluster earn the same, so it gives the second stage no credit."""
    return Sums.mean(rows, rows.cluster_weight * rows.reward)

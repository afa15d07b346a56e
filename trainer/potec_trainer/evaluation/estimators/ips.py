"""Inverse propensity scoring (Horvitz and Thompson, 1952)."""

from potec.findings import Interval
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.statistics import weighted_mean


def ips(rows: Observations) -> Interval | None:
    """It is unbiased where the logging policy could take every action that the policy takes."""
    return weighted_mean(rows, rows.action_weight * rows.reward)

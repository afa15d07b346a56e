"""Marginalised inverse propensity scoring (Saito and Joachims, 2022), with clusters as the embeddings."""

from potec.findings import Interval
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.statistics import weighted_mean


def mips(rows: Observations) -> Interval | None:
    """It is unbiased where the actions of one cluster earn the same, so it gives the second stage no credit."""
    return weighted_mean(rows, rows.cluster_weight * rows.reward)

"""OffCEM: off-policy evaluation by the conjunct effect model (Saito, Ren and Joachims, 2023)."""

from potec.findings import Interval
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.statistics import weighted_mean


def offcem(rows: Observations) -> Interval | None:
    """It is unbiased where the reward model gets the differences inside each cluster right, whatever its offset."""
    return weighted_mean(rows, rows.direct + rows.cluster_weight * rows.residual)

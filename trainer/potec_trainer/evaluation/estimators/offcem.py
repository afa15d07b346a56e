"""OffCEM: off-policy evaluation by the conjunct effect model."""

from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.sums import Sums


def offcem(rows: Observations) -> Sums:
    """Unbiased where the reward model gets the differences inside each cluster right, whatever its level."""
    return Sums.mean(rows, rows.direct + rows.cluster_weight * rows.residual)

"""The doubly robust estimator (Dudík, Langford and Li, 2011)."""

from potec.findings import Interval
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.statistics import weighted_mean


def doubly_robust(rows: Observations) -> Interval | None:
    """It is unbiased where IPS is, and has less variance the better the reward model is."""
    return weighted_mean(rows, rows.direct + rows.action_weight * rows.residual)

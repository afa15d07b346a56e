"""The direct method, as Dudík, Langford and Li (2011) name it."""

from potec.findings import Interval
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.statistics import weighted_mean


def direct_method(rows: Observations) -> Interval | None:
    """It averages the reward model's predictions, so it is as biased as that model."""
    return weighted_mean(rows, rows.direct)

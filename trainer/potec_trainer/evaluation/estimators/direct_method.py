"""The direct method."""

from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.sums import Sums


def direct_method(rows: Observations) -> Sums:
    """Takes the reward model's word, so it is as biased as that model."""
    return Sums.mean(rows, rows.direct)

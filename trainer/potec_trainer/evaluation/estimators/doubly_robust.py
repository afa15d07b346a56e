"""The doubly robust estimator."""

from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.sums import Sums


def doubly_robust(rows: Observations) -> Sums:
    """Unbiased where IPS is, and steadier the better the reward model."""
    return Sums.mean(rows, rows.direct + rows.action_weight * rows.residual)

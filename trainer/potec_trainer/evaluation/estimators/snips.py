"""Self-normalised inverse propensity scoring."""

from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.sums import Sums


def snips(rows: Observations) -> Sums:
    """Divides by the sum of the weights, so it stays within the rewards' range, for a bias that fades with rows."""
    return Sums.mean(rows, rows.reward, importance=rows.action_weight)

"""Self-normalised inverse propensity scoring (Swaminathan and Joachims, 2015)."""

from potec.findings import Interval
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.statistics import weighted_mean


def snips(rows: Observations) -> Interval | None:
    """Dividing by the sum of the weights keeps it within the rewards' range, for a bias that fades with more rows."""
    return weighted_mean(rows, rows.reward, importance=rows.action_weight)

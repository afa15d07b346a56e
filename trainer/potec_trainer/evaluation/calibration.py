"""Tests h on logged rewards: of the differences that it claims between actions of one cluster, how much is real?

Each row's action is set against another that was logged in its cluster. Weighted by 1 / propensity, both are as good as
drawn at random, so their contrast owes nothing to the context, the cluster, or what the logger knew.
"""

import math

import numpy as np

from potec_trainer.data.dataset import Indices
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.estimators.sums import by_unit

PRIOR, PRIOR_ERROR = 0.5, 0.35  # the real share, before any row is seen
EVENED = 0.98  # the quantile at which 1 / propensity is capped


def neighbours(cluster: np.ndarray, propensity: Column, rng: np.random.Generator) -> Indices:
    """For each row, one of the rows in its cluster."""
    order = np.argsort(cluster, kind="stable")
    passed = np.concatenate([[0], np.cumsum(evening(propensity)[order])])
    first, end = (np.searchsorted(cluster[order], cluster, side) for side in ("left", "right"))
    drawn = np.searchsorted(passed, rng.uniform(passed[first], passed[end]), "right") - 1
    return order.take(np.clip(drawn, first, end - 1))


def borne_out(rows: Observations, contrast: Column) -> tuple[float, float]:
    """The real share and its standard error."""
    weight = rows.weight * evening(rows.propensity)
    lever = weight * (contrast - np.average(contrast, weights=weight))
    if (spread := float(lever @ rows.predicted)) <= 0:
        return PRIOR, PRIOR_ERROR
    measured = float(lever @ rows.reward) / spread
    left = rows.reward - min(max(measured, 0), 1) * rows.predicted
    error = float(np.linalg.norm(by_unit(rows.unit, lever * (left - np.average(left, weights=weight))))) / spread
    trust = PRIOR_ERROR**2 / (PRIOR_ERROR**2 + error**2)
    return min(max(PRIOR + trust * (measured - PRIOR), 0), 1.5), error * math.sqrt(trust)


def evening(propensity: Column) -> Column:
    """Weights under which every action is about as common as any other."""
    floor = np.quantile(propensity, 1 - EVENED) if len(propensity) else 1
    weight: Column = floor / np.maximum(propensity, floor)
    return weight

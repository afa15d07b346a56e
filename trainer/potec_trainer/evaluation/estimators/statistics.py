"""The means and standard errors that all estimators share. Units are independent; the rows of one unit are not."""

import math

import numpy as np
from scipy.special import stdtrit

from potec.findings import Interval
from potec_trainer.data.dataset import Indices
from potec_trainer.evaluation.estimators.observations import Column, Observations


def weighted_mean(rows: Observations, terms: Column, importance: Column | float = 1.0) -> Interval | None:
    """The mean of the terms [rows], each weighted by its row's weight times its importance.

    It is a ratio of two sums over units, so its standard error is the delta method's. None where the rows cannot tell.
    """
    weight = rows.weight * importance
    numerators = sum_by_unit(rows.unit, weight * terms)
    denominators = sum_by_unit(rows.unit, weight)
    units, total_weight = len(denominators), float(denominators.sum())
    if units < 2 or not total_weight:
        return None
    value = float(numerators.sum()) / total_weight
    errors = numerators - denominators * value
    standard_error = math.sqrt(errors @ errors * units / (units - 1)) / total_weight
    margin = t_quantile(units - 1) * standard_error
    return Interval(value, value - margin, value + margin)


def sum_by_unit(unit: Indices, terms: Column) -> Column:
    """From [rows] to [units]."""
    return np.bincount(np.unique(unit, return_inverse=True)[1], terms).astype(np.float64)


def effective_sample_size(weights: Column) -> float:
    """So many rows of equal weight would say as much (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def t_quantile(degrees_of_freedom: float) -> float:
    """Student's, for a 95% interval."""
    return float(stdtrit(degrees_of_freedom, 0.975))

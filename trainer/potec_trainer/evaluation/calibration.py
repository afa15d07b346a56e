"""h's calibration slope: of the differences that it predicts between actions of one cluster, the share that is real.

Each row's action is contrasted with another that was logged in its cluster. Weighted by 1 / propensity, both are as
good as drawn at random, so their contrast owes nothing to the context, the cluster, or what the logging policy knew.
That makes it an instrumental variable for the regression of the reward on the prediction. Every array is [rows].
"""

import math

import numpy as np

from potec_trainer.configs.evaluation import STATED_ESTIMATE as CONFIG
from potec_trainer.data.dataset import Indices
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.estimators.statistics import sum_by_unit


def draw_same_cluster_rows(cluster: np.ndarray, propensity: Column, rng: np.random.Generator) -> Indices:
    """For each row, one of the rows in its cluster, drawn in proportion to the inverse-propensity weights."""
    order = np.argsort(cluster, kind="stable")
    cumulative = np.concatenate([[0], np.cumsum(inverse_propensity_weights(propensity)[order])])
    first = np.searchsorted(cluster[order], cluster, "left")
    end = np.searchsorted(cluster[order], cluster, "right")
    drawn = np.searchsorted(cumulative, rng.uniform(cumulative[first], cumulative[end]), "right") - 1
    return order.take(np.clip(drawn, first, end - 1))


def calibration_slope(rows: Observations, contrast: Column) -> tuple[float, float]:
    """The slope's posterior mean and standard deviation. It is 1 for an h that is right, and 0 for mere noise."""
    prior_mean, prior_std = CONFIG.slope_prior_mean, CONFIG.slope_prior_std
    weight = rows.weight * inverse_propensity_weights(rows.propensity)
    instrument = weight * (contrast - np.average(contrast, weights=weight))
    covariance = float(instrument @ rows.predicted)
    if covariance <= 0:
        return prior_mean, prior_std

    measured = float(instrument @ rows.reward) / covariance
    residual = rows.reward - min(max(measured, 0), 1) * rows.predicted
    residual -= np.average(residual, weights=weight)
    error = float(np.linalg.norm(sum_by_unit(rows.unit, instrument * residual))) / covariance

    reliability = prior_std**2 / (prior_std**2 + error**2)
    slope = prior_mean + reliability * (measured - prior_mean)
    return min(max(slope, 0), CONFIG.max_slope), error * math.sqrt(reliability)


def inverse_propensity_weights(propensity: Column) -> Column:
    """Clipped, and scaled to at most 1. Under them every action is about as common as any other."""
    floor = np.quantile(propensity, 1 - CONFIG.max_weight_quantile) if len(propensity) else 1
    weight: Column = floor / np.maximum(propensity, floor)
    return weight

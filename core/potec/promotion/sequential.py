"""Confidence sequences for two randomised arms: intervals that hold at every look at once.

An arm's mean reward is Hajek's estimate, sum(reward / p) / sum(1 / p), where p is a request's chance of going to that
arm. So a change of p just as all rewards rise favours neither arm. A *unit* is what was randomised: a subject with all
of their requests, or a request without a subject. The estimate's error is, to first order, a sum over the units (the
delta method), so its variance allows for one person's many requests.

A covariate that was known before a unit's arm was drawn has the same mean in both arms, but for luck. Subtracting that
luck, by regression, lessens the variance and adds no bias (CUPED: Deng, Xu, Kohavi and Walker, 2013).

An interval reaches so many standard errors to each side as Robbins' normal mixture boundary gives. That makes it an
asymptotic confidence sequence (Waudby-Smith and others, 2024). `benchmarks.lift` and `benchmarks.trials` measure it.

This module does without numpy, so that a review starts quickly.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

ALPHA = 0.05  # the probability that an interval ever misses, on either side
MIN_REQUESTS = 50  # of each arm
MIN_UNITS = 20  # of each arm
# The boundary is tightest at about eight times this effective sample size, and widens only slowly beyond it.
MIXTURE_REQUESTS = 100
_ROUNDING = 1e-12  # A variance below this share of the terms that it came from is a rounding error.

Arm = Literal["control", "treatment"]
ARMS: tuple[Arm, Arm] = ("control", "treatment")
# A unit has four totals in each arm. "reward" is its sum of reward / p, and "weight" its sum of 1 / p. "covariate" and
# "covariate_weight" are the same for the covariate, from the unit's first request alone.
Total = tuple[Arm, Literal["reward", "weight", "covariate", "covariate_weight"]]
_Error = dict[Total, float]  # a unit's part in an estimate's error, as the coefficients of its totals


@dataclass(frozen=True)
class Moments:
    """The first and second moments of the units' totals. One that is missing is 0."""

    requests: Mapping[Arm, int]
    units: Mapping[Arm, int]  # A subject who was moved when the split changed counts in both arms.
    sums: Mapping[Total, float]
    products: Mapping[frozenset[Total], float]  # for each pair of totals, the sum of their products

    def mean(self, arm: Arm) -> float:
        """The arm's mean reward, or NaN if it has no request."""
        return self.sums[arm, "reward"] / self.sums[arm, "weight"] if self.requests[arm] else math.nan

    @property
    def are_enough(self) -> bool:
        return all(self.requests[arm] >= MIN_REQUESTS and self.units[arm] >= MIN_UNITS for arm in ARMS)


class Estimate(NamedTuple):
    """It is unbounded until there is enough to go on."""

    value: float
    low: float = -math.inf
    high: float = math.inf
    standard_error: float = math.inf


class Comparison(NamedTuple):
    control: Estimate
    treatment: Estimate
    lift: Estimate  # (treatment - control) / |control|


def difference(moments: Moments) -> Estimate:
    """The treatment's mean reward less the control's, adjusted by the covariate."""
    value = moments.mean("treatment") - moments.mean("control")
    if not moments.are_enough:
        return Estimate(value)
    slope = _covariate_slope(moments)
    if slope:
        value -= slope * (_covariate_mean(moments, "treatment") - _covariate_mean(moments, "control"))
    variance, shared = _variances(moments, slope)
    return _estimate(value, variance["control"] + variance["treatment"] - 2 * shared, _boundary(moments))


def comparison(moments: Moments) -> Comparison:
    """Each arm's mean reward, and the relative difference."""
    control, treatment = moments.mean("control"), moments.mean("treatment")
    lift = Estimate((treatment - control) / abs(control) if control else math.nan)
    if not moments.are_enough:
        return Comparison(Estimate(control), Estimate(treatment), lift)
    boundary = _boundary(moments)
    variance, shared = _variances(moments, slope=0.0)

    # Fieller's interval holds each ratio r for which treatment - r * control is within the boundary of 0. That is a
    # quadratic in r. It has two ends only if the control's own interval leaves out 0.
    quadratic = control**2 - boundary**2 * variance["control"]
    half_linear = control * treatment - boundary**2 * shared
    constant = treatment**2 - boundary**2 * variance["treatment"]
    discriminant = half_linear**2 - quadratic * constant
    if quadratic > 0 and discriminant > 0 and variance["control"] > 0:
        ratios = [(half_linear + side * math.sqrt(discriminant)) / quadratic for side in (-1, 1)]
        low, high = sorted((ratio - 1) * math.copysign(1, control) for ratio in ratios)
        lift = Estimate(lift.value, low, high, (high - low) / (2 * boundary))
    return Comparison(
        _estimate(control, variance["control"], boundary), _estimate(treatment, variance["treatment"], boundary), lift
    )


def _estimate(value: float, variance: float, boundary: float) -> Estimate:
    """Rewards that are all equal so far have no variance, and say nothing of those to come."""
    if variance <= 0:
        return Estimate(value)
    error = math.sqrt(variance)
    return Estimate(value, value - boundary * error, value + boundary * error, error)


def _boundary(moments: Moments) -> float:
    """In standard errors: about 3.3, where an interval for a single look has 1.96."""
    effective_requests = 1 / sum(1 / moments.requests[arm] for arm in ARMS)
    progress = effective_requests / MIXTURE_REQUESTS
    return math.sqrt((1 + 1 / progress) * math.log((1 + progress) / ALPHA**2))


def _variances(moments: Moments, slope: float) -> tuple[dict[Arm, float], float]:
    """The variance of each arm's mean, and their covariance, which comes from subjects who were in both."""
    errors = {arm: _error(moments, arm, moments.mean(arm), slope) for arm in ARMS}
    own: dict[Arm, float] = {}
    for arm, other in zip(ARMS, reversed(ARMS), strict=True):
        # One very heavy user pulls their arm's mean to their own, and so hides their residual. The other mean shows it.
        about_other = _error(moments, arm, moments.mean(other), slope)
        own[arm] = max(_covariance(moments, error, error) for error in (errors[arm], about_other))

    # A small arm may not have met a large purchase yet. So its units count as no steadier than those of both arms.
    units = {arm: _effective_units(moments, arm) for arm in ARMS}
    of_a_unit = sum(own[arm] * units[arm] ** 2 for arm in ARMS) / sum(units.values())
    pooled = {arm: of_a_unit / units[arm] for arm in ARMS}
    variance = pooled if sum(pooled.values()) > sum(own.values()) else own
    return variance, _covariance(moments, errors["control"], errors["treatment"])


def _effective_units(moments: Moments, arm: Arm) -> float:
    """Kish's effective sample size: how many equally active units would give as steady a mean."""
    weight: Total = arm, "weight"
    return moments.sums[weight] ** 2 / moments.products[frozenset([weight])]


def _error(moments: Moments, arm: Arm, mean: float, slope: float) -> _Error:
    """For the arm's mean reward, less `slope` times its mean covariate."""
    weight = moments.sums[arm, "weight"]
    error: _Error = {(arm, "reward"): 1 / weight, (arm, "weight"): -mean / weight}
    if slope:
        error |= {total: -slope * coefficient for total, coefficient in _covariate_error(moments, arm).items()}
    return error


def _covariate_mean(moments: Moments, arm: Arm) -> float:
    return moments.sums[arm, "covariate"] / moments.sums[arm, "covariate_weight"]


def _covariate_error(moments: Moments, arm: Arm) -> _Error:
    weight = moments.sums[arm, "covariate_weight"]
    return {(arm, "covariate"): 1 / weight, (arm, "covariate_weight"): -_covariate_mean(moments, arm) / weight}


def _covariate_slope(moments: Moments) -> float:
    """The least-squares slope. A calibrated model's is 1, and the limits keep a few large rewards from deciding it."""
    if not all(moments.sums.get((arm, "covariate_weight")) for arm in ARMS):
        return 0.0
    covariance = variance = 0.0
    for arm in ARMS:
        of_covariate = _covariate_error(moments, arm)
        covariance += _covariance(moments, of_covariate, _error(moments, arm, moments.mean(arm), slope=0.0))
        variance += _covariance(moments, of_covariate, of_covariate)
    return min(max(covariance / variance, 0.0), 1.0) if variance > 0 else 0.0


def _covariance(moments: Moments, first: _Error, second: _Error) -> float:
    terms = [
        first[one] * second[other] * moments.products.get(frozenset((one, other)), 0.0)
        for one in first
        for other in second
    ]
    total = math.fsum(terms)
    return total if abs(total) > _ROUNDING * math.fsum(map(abs, terms)) else 0.0

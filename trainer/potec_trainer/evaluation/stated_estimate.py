"""The stated estimate: the reward model's value of the policy, corrected by logged residuals as far as the logs reach.

    value = mean(f under pi) + mean(u * (r - f)) - clipped_share * optimism
    u = min(action weight, threshold) + clipped_share * cluster weight / its mean

`clipped_share` is the share of the policy's choices that the clipped action weights leave out, and `optimism` is what f
is taken to overstate there. With no threshold this is the doubly robust estimator (Dudík, Langford and Li, 2011). With
a threshold of 0 and no optimism it is OffCEM (Saito, Ren and Joachims, 2023). The threshold is the one that promises
the narrowest interval, bias included. As in Lepski's method, it is raised while a higher one contradicts it.

Every array is [rows]. docs/evaluation.md works through an example.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from potec.findings import Interval, Support
from potec_trainer.configs.evaluation import STATED_ESTIMATE as CONFIG
from potec_trainer.data.dataset import Indices
from potec_trainer.evaluation.calibration import calibration_slope, inverse_propensity_weights
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.estimators.statistics import effective_sample_size, sum_by_unit, t_quantile

_NEGLIGIBLE = 1e-9


class RewardScale(NamedTuple):
    """The spread of the rewards in all of the logs, since the evaluation rows may hold no large reward at all."""

    low: float
    high: float
    std: float
    surprise: float  # how far from the mean the rewards lie that make up the variance: about 1 for rare clicks

    @classmethod
    def of(cls, reward: Column) -> Self:
        std = float(reward.std())
        kurtosis = float((((reward - reward.mean()) / std) ** 4).mean()) if std else 0.0
        return cls(float(reward.min()), float(reward.max()), std, std * math.sqrt(kurtosis))

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)


@dataclass(frozen=True)
class OffPolicyEstimate:
    """A policy's value, with all that its interval, or that of a paired difference, is computed from."""

    value: float
    influence: Column  # each row's part in the sampling error: the influence function over the number of rows
    unit: Indices
    weights: Column  # u
    effective_rows: float
    support: Support
    scale: RewardScale
    bias_below: float = 0.0  # how far below the value bias alone may put the truth
    bias_above: float = 0.0
    gain_before_refit: float | None = None  # the size of the gain over the logging policy, if it is then fitted again

    @property
    def pseudo_variance(self) -> float:
        """What a few more surprising rewards would add. Rows that happen to hold none must not give a variance of 0."""
        return CONFIG.pseudo_rewards * (self.scale.surprise / self.effective_rows) ** 2

    def interval(self) -> Interval:
        margin = _sampling_margin(self.influence, self)
        low, high = self._ends(
            self.value, margin, math.hypot(margin, self.bias_below), math.hypot(margin, self.bias_above)
        )
        return Interval(*map(self.scale.clip, (self.value, low, high)))

    def with_bias(self, bias: float) -> Self:
        """Allows for one more source of bias, on either side."""
        return replace(self, bias_below=math.hypot(self.bias_below, bias), bias_above=math.hypot(self.bias_above, bias))

    def minus(self, other: "OffPolicyEstimate") -> Interval:
        """The paired difference from a finished policy on the same rows, in which the noise that they share cancels."""
        margin = _sampling_margin(self.influence - other.influence, self, other)
        value = self.scale.clip(self.value) - other.scale.clip(other.value)
        below = math.hypot(margin, self.bias_below, other.bias_above)
        above = math.hypot(margin, self.bias_above, other.bias_below)
        low, high = self._ends(value, margin, below, above)
        widest = self.scale.high - self.scale.low
        return Interval(value, max(low, -widest), min(high, widest))

    def _ends(self, value: float, sampling_margin: float, below: float, above: float) -> tuple[float, float]:
        gain = self.gain_before_refit
        if gain is None:
            return value - below, value + above
        # The noise that blurs the estimate also makes the final fit differ from those that were evaluated.
        luck = CONFIG.refit_noise * sampling_margin
        return value - below - luck - CONFIG.refit_loss * gain, value + above + luck + CONFIG.refit_gain * gain


def estimate_logging_policy(rows: Observations, scale: RewardScale) -> OffPolicyEstimate:
    """The logging policy made these choices, so its value is the mean reward."""
    share = rows.weight / rows.weight.sum()
    value = float(share @ rows.reward)
    influence = share * (rows.reward - value)
    effective_rows = effective_sample_size(share)
    return OffPolicyEstimate(value, influence, rows.unit, np.ones(len(rows)), effective_rows, Support(1, 0, 0), scale)


def estimate_policy(rows: Observations, contrast: Column, scale: RewardScale) -> OffPolicyEstimate:
    """`contrast` is f(x, a) less f(x, b), for an action b that another row took in the same cluster."""
    estimator = _ClippedEstimator(rows, contrast, scale)
    estimates = [estimator.at(threshold) for threshold in estimator.thresholds]
    chosen = int(np.argmin([estimator.expected_width(estimate) for estimate in estimates]))
    while any(_contradicts(higher, estimates[chosen]) for higher in estimates[chosen + 1 :]):
        chosen += 1
    return estimates[chosen]


class _ClippedEstimator:
    """The estimates of one policy at each clipping threshold, from OffCEM up to the doubly robust estimator."""

    def __init__(self, rows: Observations, contrast: Column, scale: RewardScale) -> None:
        self._rows = rows
        self._scale = scale
        self._share = share = rows.weight / rows.weight.sum()  # so that `share @ x` is the mean of x
        self._direct = float(share @ rows.direct)
        max_weight = max(CONFIG.max_row_share * effective_sample_size(share), 2.0)
        self.thresholds = [0.0, *np.geomspace(1, max_weight, math.ceil(math.log2(max_weight)) + 1).tolist()]

        clipped = np.minimum(rows.cluster_weight, max_weight)
        mean_weight = float(share @ clipped)
        self._cluster_weight = clipped / mean_weight if mean_weight > _NEGLIGIBLE else np.ones(len(rows))
        self._mean_residual = float(share @ (self._cluster_weight * rows.residual))
        self._residual_std = math.sqrt(share @ (self._cluster_weight * (rows.residual - self._mean_residual) ** 2))

        # Weights average 1 where the logs support every choice, so a shortfall beyond chance is the unsupported share.
        mean_weight_error = float(np.linalg.norm(share * (clipped - mean_weight)))
        self._unsupported = max(1 - mean_weight - 2 * mean_weight_error, 0)
        self._unsupported_bias = max(scale.std, abs(self._direct - float(share @ rows.reward)))

        # h claims this much for the policy's actions over the logged ones of the same clusters.
        advantage = self._direct - float(share @ (self._cluster_weight * rows.predicted))
        slope, slope_error = calibration_slope(rows, contrast)
        bias_share = math.hypot(CONFIG.h_bias_share, 2 * slope_error)
        self._h_bias = max(bias_share * abs(advantage), CONFIG.min_h_bias * scale.std)

        # The more often the logging policy makes the policy's choice, the worse a sign it is where it does not. It may
        # know something that the context lacks, and such a choice may be worth little more than a random one.
        agreement = min(float(share @ np.minimum(rows.action_weight, math.sqrt(max_weight))), 1)
        random_reward = float(np.average(rows.reward, weights=share * inverse_propensity_weights(rows.propensity)))
        self._confounding = CONFIG.confounding_share * agreement**2 * max(self._direct - random_reward, 0)
        self._optimism = (1 - slope) * advantage + self._confounding

    def at(self, threshold: float) -> OffPolicyEstimate:
        rows, share = self._rows, self._share
        action_weight = np.minimum(rows.action_weight, threshold)
        action_weight /= max(float(share @ action_weight), 1)
        clipped_share = max(1 - float(share @ action_weight), 0)
        weights = action_weight + clipped_share * self._cluster_weight
        correction = float(share @ (weights * rows.residual))

        # The weights are normalised to a mean of 1, so only a residual's distance from this centre adds to the error.
        centre = self._mean_residual if clipped_share > _NEGLIGIBLE else correction
        influence = share * (rows.direct - self._direct + weights * (rows.residual - centre) + centre - correction)

        unsupported = min(self._unsupported, clipped_share)
        support = Support(float(1 - clipped_share), float(clipped_share - unsupported), float(unsupported))
        bias = support.cluster * self._h_bias + support.none * self._unsupported_bias
        return OffPolicyEstimate(
            value=self._direct + correction - clipped_share * self._optimism,
            influence=influence,
            unit=rows.unit,
            weights=weights,
            effective_rows=effective_sample_size(share * weights),
            support=support,
            scale=self._scale,
            bias_below=math.hypot(bias, 2 * clipped_share * self._confounding),
            bias_above=math.hypot(bias, clipped_share * self._confounding),
        )

    def expected_width(self, estimate: OffPolicyEstimate) -> float:
        """All thresholds share one residual variance. Their own would favour whichever had missed the large ones."""
        variance = self._residual_std**2 / estimate.effective_rows + estimate.pseudo_variance
        return math.hypot(2 * math.sqrt(variance), estimate.bias_below)


def _contradicts(higher: OffPolicyEstimate, lower: OffPolicyEstimate) -> bool:
    """Whether the higher threshold, which trusts h less, moves the estimate by more than noise and h's bias can."""
    standard_error = _sampling_margin(higher.influence - lower.influence, higher) / 2
    allowed = CONFIG.max_disagreement * standard_error + abs(lower.bias_below - higher.bias_below)
    return abs(higher.value - lower.value) > allowed


def _sampling_margin(influence: Column, *estimates: OffPolicyEstimate) -> float:
    """Half the width of a 95% interval of sampling error alone."""
    errors = sum_by_unit(estimates[0].unit, influence)
    variance = errors @ errors + sum(estimate.pseudo_variance for estimate in estimates)
    degrees_of_freedom = min(len(errors), *(estimate.effective_rows for estimate in estimates)) - 1
    return t_quantile(max(degrees_of_freedom, 1)) * math.sqrt(variance)

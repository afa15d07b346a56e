"""The family of a generalised linear model, told from the rewards themselves.

A model gives a linear predictor, and the expected reward is `offset + scale * inverse_link(predictor)`. A target is a
reward without that offset and scale: 0 or 1 for clicks, a count-like amount for money, a standard score for the rest.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec.freaks import EXTREMES, caps
from potec_trainer.configs.default import TargetConfig
from potec_trainer.objectives import Link, inverse_link

EXACTLY_BINARY = 0.999  # of the variance, explained by a split in two
MIN_UPPER_REWARDS = 10  # in the upper of two heaps


@dataclass(frozen=True)
class Likelihood:
    link: Link
    offset: float
    scale: float
    base_predictor: float = 0.0  # the linear predictor of the mean reward
    max_target: float = math.inf
    reward_range: tuple[float, float] = (-math.inf, math.inf)  # Freak rewards are capped here.

    @classmethod
    def of(cls, rewards: NDArray[np.float64], config: TargetConfig) -> "Likelihood":
        """Poisson for rewards that are mostly at their minimum, Bernoulli for two heaps, and otherwise Gaussian."""
        reward_range = ordinary_range(rewards)
        return replace(cls._of_ordinary(rewards.clip(*reward_range), config), reward_range=reward_range)

    @classmethod
    def _of_ordinary(cls, rewards: NDArray[np.float64], config: TargetConfig) -> "Likelihood":
        # The squares of the rewards themselves may overflow.
        unit = float(np.abs(rewards).max()) or 1.0
        ordered = np.sort(rewards) / unit
        if ordered[0] == ordered[-1]:
            return cls("identity", float(rewards[0]), unit, 0.0, config.max_target)
        split = _best_split(ordered)

        amounts = ordered[ordered > ordered[0]] - ordered[0]
        if 2 * len(amounts) < len(ordered) and split.explained < EXACTLY_BINARY:
            amounts = amounts.clip(max=np.quantile(amounts, config.max_amount_quantile))
            # At this scale the targets have about the variance of a Poisson distribution.
            scale = float((amounts**2).sum() / amounts.sum())
            log_mean = math.log(amounts.sum() / scale / len(ordered))
            return cls("exp", ordered[0] * unit, scale * unit, log_mean, config.max_target)

        is_two_heaps = split.explained > config.min_binary_variance_share
        upper = ordered[round((1 - split.upper_share) * len(ordered)) :]
        if is_two_heaps and 1 - split.upper_share < config.max_tail_share and np.ptp(np.quantile(upper, (0.25, 0.75))):
            # These are rare disasters, such as time-outs among latencies. They must not hide the ordinary differences.
            return cls("identity", float(upper.mean()) * unit, float(upper.std()) * unit, 0.0, config.max_target)
        enough_upper = split.upper_share * len(ordered) >= MIN_UPPER_REWARDS
        if split.explained > EXACTLY_BINARY or (is_two_heaps and enough_upper):
            log_odds = math.log(split.upper_share / (1 - split.upper_share))
            return cls("sigmoid", split.lower_mean * unit, (split.upper_mean - split.lower_mean) * unit, log_odds)
        return cls("identity", float(ordered.mean()) * unit, float(ordered.std()) * unit, 0.0, config.max_target)

    def scaled(self, rewards: NDArray[np.float64]) -> NDArray[np.float64]:
        """Without the offset and the scale, but not yet rounded or clipped to targets."""
        capped: NDArray[np.float64] = rewards.clip(*self.reward_range)
        return capped / self.scale - self.offset / self.scale

    def target(self, rewards: NDArray[np.float64]) -> NDArray[np.float32]:
        scaled = self.scaled(rewards)
        if self.link == "sigmoid":
            return (scaled > 0.5).astype(np.float32)
        return scaled.clip(-self.max_target, self.max_target).astype(np.float32)

    def mean(self, predictor: Tensor) -> Tensor:
        """The expected target."""
        return inverse_link(self.link, predictor)

    def curvature(self, predictor: Tensor) -> Tensor:
        """The loss's second derivative by the linear predictor, which is also a row's Fisher information."""
        return self.variance(self.mean(predictor))

    def variance(self, mean: Tensor) -> Tensor:
        """The variance of a target with this mean. With these links it equals the curvature."""
        if self.link == "identity":
            return torch.ones_like(mean)
        return (mean * (1 - mean) if self.link == "sigmoid" else mean).clamp(min=1e-6)

    @property
    def base_curvature(self) -> float:
        return float(self.curvature(torch.tensor(self.base_predictor)))


def ordinary_range(rewards: NDArray[np.float64]) -> tuple[float, float]:
    """The bounds at which freak rewards are capped."""
    ordered = np.sort(rewards)
    extremes = np.delete(ordered, slice(EXTREMES, -EXTREMES))
    return caps(extremes.tolist(), usual=float(np.median(ordered))) if len(ordered) else (-math.inf, math.inf)


class _Split(NamedTuple):
    lower_mean: float
    upper_mean: float
    upper_share: float  # of the rewards
    explained: float  # of their variance


def _best_split(ordered: NDArray[np.float64]) -> _Split:
    """The threshold that explains the most variance (Otsu, 1979)."""
    lower_count = np.arange(1, len(ordered))
    lower_sum = np.cumsum(ordered - ordered.mean())[:-1]
    between_variance = lower_sum**2 / (lower_count * (len(ordered) - lower_count))
    cut = int(between_variance.argmax()) + 1
    explained = float(between_variance[cut - 1] / ordered.var())
    return _Split(float(ordered[:cut].mean()), float(ordered[cut:].mean()), 1 - cut / len(ordered), explained)

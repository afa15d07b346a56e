"""How rewards scatter around their mean, told from the rewards themselves.

A model gives a *level*; the expected reward is `offset + scale * link(level)`. A *target* is a reward on the link's
scale: 0 or 1 for clicks, a count-like amount for money, a standard score for the rest.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import softplus

TWO_LEVELS = 0.85  # of the variance; a normal distribution split at its middle has 0.64, a uniform one 0.75
OUTLIER = 8.0  # targets are cut here, so that one freak reward cannot steer the fit


@dataclass(frozen=True)
class Likelihood:
    link: Literal["identity", "sigmoid", "exp"]
    offset: float
    scale: float
    base: float  # the level of the mean reward

    @classmethod
    def of(cls, rewards: NDArray[np.float64]) -> "Likelihood":
        unit = float(np.abs(rewards).max()) or 1.0  # squares of the rewards themselves may overflow
        ordered = np.sort(rewards) / unit
        if ordered[0] == ordered[-1]:
            return cls("identity", float(rewards[0]), unit, 0.0)
        low, high, share, explained = _two_levels(ordered)
        amounts = ordered[ordered > ordered[0]] - ordered[0]
        if 2 * len(amounts) < len(ordered) and explained < 0.999:
            amounts = amounts.clip(max=np.quantile(amounts, 0.99))
            scale = float((amounts**2).sum() / amounts.sum())  # gives the targets a Poisson's variance
            return cls("exp", ordered[0] * unit, scale * unit, math.log(amounts.sum() / scale / len(ordered)))
        if explained > 0.999 or (explained > TWO_LEVELS and share * len(ordered) >= 10):
            return cls("sigmoid", low * unit, (high - low) * unit, math.log(share / (1 - share)))
        return cls("identity", float(ordered.mean()) * unit, float(ordered.std()) * unit, 0.0)

    def target(self, rewards: NDArray[np.float64]) -> NDArray[np.float32]:
        scaled = rewards / self.scale - self.offset / self.scale
        return (scaled > 0.5 if self.link == "sigmoid" else scaled.clip(-OUTLIER, OUTLIER)).astype(np.float32)

    def mean(self, level: Tensor) -> Tensor:
        if self.link == "identity":
            return level
        return level.sigmoid() if self.link == "sigmoid" else level.clamp(max=10).exp()

    def slope(self, level: Tensor) -> Tensor:
        """Of the mean by the level. It is also the target's variance, but for the identity's noise."""
        mean = self.mean(level)
        if self.link == "identity":
            return torch.ones_like(level)
        return (mean * (1 - mean) if self.link == "sigmoid" else mean).clamp(min=1e-6)

    def loss(self, level: Tensor, target: Tensor, variance: Tensor | None = None) -> Tensor:
        """Minus the log-likelihood; with a `variance`, its mean over a level that is so uncertain."""
        if self.link == "identity":
            return ((target - level) ** 2 + (0 if variance is None else variance)) / 2
        if self.link == "exp":
            return self.mean(level if variance is None else level + variance.clamp(max=4) / 2) - target * level
        if variance is None:
            return softplus(level) - target * level
        deviation = (variance + 1e-8).sqrt()  # two-point Gauss-Hermite quadrature
        return (softplus(level + deviation) + softplus(level - deviation)) / 2 - target * level

    def pair_loss(self, difference: Tensor, target: Tensor, other: Tensor) -> Tensor:
        """For two rows whose levels differ by `difference`. Whatever they share cancels."""
        if self.link == "identity":
            return (target - other - difference) ** 2 / 4
        informative = target != other if self.link == "sigmoid" else 1
        return informative * (target * softplus(-difference) + other * softplus(difference))


def _two_levels(ordered: NDArray[np.float64]) -> tuple[float, float, float, float]:
    """The best split in two (Otsu's): both means, the upper part's share, and the share of variance explained."""
    below = np.arange(1, len(ordered))
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    between = sums**2 / (below * (len(ordered) - below))
    cut = int(between.argmax()) + 1
    explained = float(between[cut - 1] / ordered.var())
    return float(ordered[:cut].mean()), float(ordered[cut:].mean()), 1 - cut / len(ordered), explained

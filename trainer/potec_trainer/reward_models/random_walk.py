"""The Kalman filter and the Rauch-Tung-Striebel smoother, for many independent Gaussian random walks at once.

What a period says of a walk's level x is the log-likelihood `score * x - information * x ** 2 / 2`. In that form a
period without rows needs no special case. Every array is [periods, walks].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
INITIAL_VARIANCE = 4.0  # in logits, which is so wide that it says next to nothing


class RandomWalk(NamedTuple):
    step_variance: float

    def half_life(self, information: float) -> float:
        """In periods: how fast the filter forgets in its steady state, with this information in each period."""
        ratio = self.step_variance * information
        kept_share = 1 + ratio / 2 - math.sqrt(ratio + ratio**2 / 4)
        return max(math.log(0.5) / math.log(max(kept_share, 1e-9)), 1)


class Filtered(NamedTuple):
    """Each period's posterior, from that period and those before it."""

    mean: Floats
    variance: Floats
    log_evidence: float


def filtered(walk: RandomWalk, score: Floats, information: Floats) -> Filtered:
    means, variances = np.empty_like(score), np.empty_like(score)
    mean, variance = np.zeros(score.shape[1]), np.full(score.shape[1], INITIAL_VARIANCE)
    log_evidence = 0.0
    for period in range(len(score)):
        new_variance = 1 / (1 / variance + information[period])
        new_mean = new_variance * (mean / variance + score[period])
        log_evidence += (
            float((np.log(new_variance / variance) + new_mean**2 / new_variance - mean**2 / variance).sum()) / 2
        )
        means[period], variances[period] = new_mean, new_variance
        mean, variance = new_mean, new_variance + walk.step_variance
    return Filtered(means, variances, log_evidence)


def smoothed(walk: RandomWalk, score: Floats, information: Floats) -> Floats:
    """Each period's posterior mean, from all the periods."""
    mean, variance, _ = filtered(walk, score, information)
    for period in reversed(range(len(score) - 1)):
        gain = variance[period] / (variance[period] + walk.step_variance)
        mean[period] += gain * (mean[period + 1] - mean[period])
    return mean

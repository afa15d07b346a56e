"""Freak rewards: a very few that lie far beyond all the others, such as an error code among clicks.

One such reward would outweigh thousands of ordinary ones. So training, estimates and trials all cap it. A far reward
that keeps recurring is no freak, and counts in full.
"""

import math

import numpy as np
from numpy.typing import NDArray

MAX_FREAKS = 3
MIN_GAP = 10  # times as far from the usual reward as any ordinary one
MIN_ORDINARY = 10  # rewards other than the usual one, which show what is ordinary


def ordinary_range(rewards: NDArray[np.float64], usual: float | None = None) -> tuple[float, float]:
    """The bounds at which to cap the freaks. A side that has none is unbounded. `usual` is the median by default."""
    usual = float(np.median(rewards)) if usual is None else usual
    distance = np.abs(rewards / 2 - usual / 2)  # The halves cannot overflow.
    farthest = np.sort(distance[distance > 0])[::-1]
    counts = np.arange(1, min(MAX_FREAKS, len(farthest) - MIN_ORDINARY) + 1)
    freak_counts = counts[farthest[counts - 1] / MIN_GAP >= farthest[counts]]
    if not len(freak_counts):
        return -math.inf, math.inf
    ordinary = rewards[distance <= farthest[freak_counts[-1]]]
    low, high = min(float(ordinary.min()), usual), max(float(ordinary.max()), usual)
    return low if rewards.min() < low else -math.inf, high if rewards.max() > high else math.inf

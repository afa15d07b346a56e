"""Freak rewards: a very few that lie far beyond all the others, such as an error code among clicks.

One such reward would outweigh thousands of ordinary ones. So training, estimates and trials all cap it. A far reward
that keeps recurring is no freak, and counts in full. This module does without numpy, so that a review starts quickly.
"""

import math
from collections.abc import Sequence

MAX_FREAKS = 3
MIN_GAP = 10  # times as far from the usual reward as any ordinary one
MIN_ORDINARY = 10  # rewards other than the usual one, which show what is ordinary
EXTREMES = MAX_FREAKS + MIN_ORDINARY  # So many of the farthest rewards are enough to tell.


def caps(extremes: Sequence[float], usual: float) -> tuple[float, float]:
    """The bounds at which to cap the freaks among these rewards. A side that has none is unbounded."""

    def distance(reward: float) -> float:
        return abs(reward / 2 - usual / 2)  # The halves cannot overflow.

    farthest = sorted(filter(distance, extremes), key=distance, reverse=True)
    for freaks in range(min(MAX_FREAKS, len(farthest) - MIN_ORDINARY), 0, -1):
        if distance(farthest[freaks - 1]) / MIN_GAP >= distance(farthest[freaks]):
            low, high = min(usual, *farthest[freaks:]), max(usual, *farthest[freaks:])
            return low if min(farthest) < low else -math.inf, high if max(farthest) > high else math.inf
    return -math.inf, math.inf

"""Whether rewards still arrive, and whether a few lie far beyond the rest."""

import math
from collections.abc import Iterator

import numpy as np

from potec.freaks import MAX_FREAKS
from potec.wording import number
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.evaluation.estimators.observations import Column

# Rewards have stopped if at least so many were expected, and at most this share of them arrived.
MIN_EXPECTED = 20
MAX_ARRIVED_SHARE = 0.1

# Outliers lie beyond a gap. Prices have long tails, but seldom a gap so wide.
MIN_GAP = 20  # times as far from the median as any other reward
MIN_ORDINARY = 10  # rewards other than the median, which show what is ordinary
MAX_OUTLIER_SHARE = 0.1  # of the rewards other than the median
MAX_UNLIKE_OUTLIERS = 5  # more than these are a kind of reward, such as purchases among clicks, unless they are alike
MAX_ALIKE_RATIO = 1.5


def stopped(data: Dataset, rows: Indices, default: float) -> Iterator[str]:
    """Looks for a last stretch of the rows, which are oldest first, with next to none of the rewards due."""
    served = data.provenance.is_served(rows)
    # Another logging policy's rows say nothing of the rate to expect.
    rows = rows[served == served[-1]]
    arrived = data.reward[rows] != default
    # Each array has one value for each point at which the rows can be split in two.
    before = np.cumsum(arrived)[:-1]
    length = np.arange(len(before), 0, -1)
    after = arrived.sum() - before
    expected = before / (len(rows) - length) * length
    fallen = (before >= MIN_EXPECTED) & (expected >= MIN_EXPECTED) & (after <= MAX_ARRIVED_SHARE * expected)
    if fallen.any():
        start = _change_point(before, after, length, fallen)
        yield (
            f"Rewards seem to have stopped arriving: the newest {length[start]:,} decisions got {after[start]:,}, "
            f"where the earlier rate would give about {expected[start]:,.0f}. Check what sends them."
        )


def outlying(reward: Column) -> Iterator[str]:
    """Looks for a few rewards, such as a code for an error or a time-out, that outweigh all the others."""
    distance = np.abs(reward - np.median(reward))
    descending = np.sort(distance[distance > 0])[::-1]
    max_count = min(math.ceil(MAX_OUTLIER_SHARE * len(descending)), len(descending) - MIN_ORDINARY)
    count = np.arange(1, max_count + 1)
    nearest_outlier, farthest_ordinary = descending[count - 1], descending[count]
    few_or_alike = (count <= MAX_UNLIKE_OUTLIERS) | (nearest_outlier >= distance.max() / MAX_ALIKE_RATIO)
    gaps = np.flatnonzero((nearest_outlier >= MIN_GAP * farthest_ordinary) & few_or_alike)
    if not len(gaps):
        return
    far = distance >= nearest_outlier[gaps[-1]]
    extreme = number(reward[distance.argmax()])
    ordinary = reward[~far]
    outliers = f"A reward of {extreme} is" if far.sum() == 1 else f"{far.sum():,} rewards, as extreme as {extreme}, are"
    yield (
        f"{outliers} far beyond all the others, which lie from {number(ordinary.min())} to {number(ordinary.max())}. "
        f"Up to {MAX_FREAKS} such rewards are capped. More of them can decide what is learned, and widen every "
        "interval. If such a value is a mistake or a code for a failure, correct it where the rewards come from."
    )


def _change_point(before: Indices, after: Indices, length: Indices, allowed: np.ndarray) -> int:
    """The change point of the rate, by maximum Poisson likelihood."""
    likelihood = before * np.log(before.clip(1) / length[::-1]) + after * np.log(after.clip(1) / length)
    return int(np.where(allowed, likelihood, -np.inf).argmax())

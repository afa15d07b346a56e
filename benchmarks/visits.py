"""Simulated requests of a shop, for the benchmarks of trials and of the lift."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from potec.promotion.sequential import ARMS, Moments

PEOPLE = 20_000
SPREAD = 0.8  # the standard deviation of the logarithm of a person's mean reward
MODEL_CORRELATION = 0.8  # between that logarithm and the reward model's opinion of it
TOTALS = [(arm, name) for arm in ARMS for name in ("reward", "weight", "covariate", "covariate_weight")]

# Each gives rewards whose means are so many times its usual one.
Rewards = Callable[[np.random.Generator, np.ndarray], np.ndarray]


class RewardKind(NamedTuple):
    draw: Rewards
    usual_mean: float


def _money(rng: np.random.Generator, level: np.ndarray) -> np.ndarray:
    rewards = np.zeros(len(level))
    buys = rng.random(len(level)) < 0.05
    rewards[buys] = level[buys] * rng.lognormal(3, 1.2, buys.sum())
    return rewards


def _baskets(rng: np.random.Generator, level: np.ndarray) -> np.ndarray:
    return (rng.random(len(level)) < 0.5) * level * rng.gamma(4, 10, len(level))


REWARDS = {
    "clicks, 3%": RewardKind(lambda rng, level: 1.0 * (rng.random(len(level)) < 0.03 * level), 0.03),
    "money, 5% buy": RewardKind(_money, 0.05 * np.exp(3 + 1.2**2 / 2)),
    "money, 50% buy": RewardKind(_baskets, 20.0),
    "Gaussian": RewardKind(lambda rng, level: rng.normal(level, 2), 1.0),
}


class Visits(NamedTuple):
    """Each array is [requests]."""

    unit: np.ndarray  # the subject, or a number of the request's own
    lot: np.ndarray  # the unit's, uniform in [0, 1)
    level: np.ndarray  # the mean reward under the baseline, relative to the usual one
    expected: np.ndarray  # what a reward model takes that to be
    is_first: np.ndarray  # of its unit


def visits(rng: np.random.Generator, requests: int, people: str) -> Visits:
    """`people` is "alike" or "varied" for requests without subjects, or "heavy users".

    Heavy users' activity follows Pareto's law: the busiest 1% of them make about a quarter of the requests.
    """
    if people == "heavy users":
        activity = (1 + rng.pareto(1.4, PEOPLE)).cumsum()
        units, unit = PEOPLE, activity.searchsorted(rng.random(requests) * activity[-1])
    else:
        units, unit = requests, np.arange(requests)
    spread = 0 if people == "alike" else SPREAD
    known = rng.normal(0, spread * MODEL_CORRELATION, units)
    unknown = rng.normal(0, spread * np.sqrt(1 - MODEL_CORRELATION**2), units)
    level = np.exp(known + unknown - spread**2 / 2)
    expected = np.exp(known - (spread * MODEL_CORRELATION) ** 2 / 2)
    first = np.full(units, requests)
    np.minimum.at(first, unit, np.arange(requests))
    return Visits(unit, rng.random(units)[unit], level[unit], expected[unit], first[unit] == np.arange(requests))


class RunningMoments:
    """The sums that `potec.promotion.moments` has the database make, kept up as requests arrive."""

    def __init__(self, seen: Visits) -> None:
        self._seen = seen
        self._totals = np.zeros((seen.unit.max() + 1, len(TOTALS)))
        self._sums = np.zeros(len(TOTALS))
        self._products = np.zeros((len(TOTALS), len(TOTALS)))
        self._requests = np.zeros(2, int)
        self._units = np.zeros(2, int)

    def add(self, part: slice, treated: np.ndarray, share: float, reward: np.ndarray, covariate: np.ndarray | None):
        """`share` is the chance of the treatment."""
        units, index = np.unique(self._seen.unit[part], return_inverse=True)
        weight = np.where(treated, 1 / share, 1 / (1 - share))
        columns = [reward * weight, weight]
        if covariate is not None:
            columns += [covariate * weight * self._seen.is_first[part], weight * self._seen.is_first[part]]
        added = np.zeros((len(units), 2, 4))
        for column, values in enumerate(columns):
            added[:, :, column] = np.bincount(2 * index + treated, values, 2 * len(units)).reshape(-1, 2)
        before = self._totals[units]
        after = self._totals[units] = before + added.reshape(len(units), -1)
        self._sums += added.sum(axis=0).ravel()
        self._products += after.T @ after - before.T @ before
        self._requests += np.bincount(treated, minlength=2)
        self._units += ((after[:, 1::4] > 0) & (before[:, 1::4] == 0)).sum(axis=0)

    def moments(self) -> Moments:
        products = self._products.tolist()
        return Moments(
            dict(zip(ARMS, self._requests.tolist(), strict=True)),
            dict(zip(ARMS, self._units.tolist(), strict=True)),
            dict(zip(TOTALS, self._sums.tolist(), strict=True)),
            {pair: products[row][column] for pair, row, column in _PAIRS},
        )


_PAIRS = [
    (frozenset((TOTALS[row], TOTALS[column])), row, column)
    for row, column in combinations_with_replacement(range(len(TOTALS)), 2)
]

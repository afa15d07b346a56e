"""The state of every estimator: a ratio of two sums, with what its standard error needs."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from potec_trainer.evaluation.estimators.observations import Column, Observations


class Interval(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Sums:
    """Over independent units, each with a numerator a, a denominator b and an error e = a - value * b.

    Keeping e and not a spares the variance from cancellation where rewards lie far from 0.
    """

    units: int = 0
    a: float = 0.0
    b: float = 0.0
    ee: float = 0.0
    eb: float = 0.0
    bb: float = 0.0

    @classmethod
    def mean(cls, rows: Observations, terms: Column, importance: Column | float = 1.0) -> Self:
        """The mean of the terms, each counted by its row's weight times its importance."""
        counted = rows.weight * importance
        a, b = by_unit(rows.unit, counted * terms), by_unit(rows.unit, counted)
        e = a - b * (a.sum() / b.sum() if b.any() else 0)
        return cls(len(a), *map(float, (a.sum(), b.sum(), e @ e, e @ b, b @ b)))

    @property
    def value(self) -> float:
        return self.a / self.b if self.b else 0.0

    def __add__(self, other: "Sums") -> "Sums":
        value = Sums(a=self.a + other.a, b=self.b + other.b).value
        shifts = [(part, part.value - value) for part in (self, other)]
        ee = sum(part.ee + 2 * shift * part.eb + shift**2 * part.bb for part, shift in shifts)
        eb = sum(part.eb + shift * part.bb for part, shift in shifts)
        return Sums(self.units + other.units, self.a + other.a, self.b + other.b, ee, eb, self.bb + other.bb)

    def interval(self) -> Interval | None:
        """Of sampling error alone. None where the rows cannot tell."""
        if self.units < 2 or not self.b:
            return None
        error = math.sqrt(max(self.ee, 0) * self.units / (self.units - 1)) / self.b
        margin = quantile(self.units - 1) * error
        return Interval(self.value, self.value - margin, self.value + margin)


def by_unit(unit: NDArray[np.integer[Any]], terms: Column) -> Column:
    return np.bincount(np.unique(unit, return_inverse=True)[1], terms).astype(np.float64)


def quantile(freedom: float) -> float:
    """Student's, for a 95% interval."""
    return float(stdtrit(freedom, 0.975))

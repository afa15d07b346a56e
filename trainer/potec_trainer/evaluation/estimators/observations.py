"""What an estimator needs to know of each logged row: a few numbers, whatever the size of the catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.float64]


@dataclass(frozen=True)
class Observations:
    """Each field is [rows]. pi is the evaluated policy, pi0 the logging policy and f the reward model.

    A cluster enters only through its two probabilities, so each context may have clusters of its own.
    """

    reward: Column
    propensity: Column  # pi0(a|x)
    cluster_propensity: Column  # pi0(c|x), for the cluster that a is in
    target: Column  # pi(a|x)
    cluster_target: Column  # pi(c|x)
    predicted: Column  # f(x, a)
    direct: Column  # the mean of f(x, .) under pi, or f at one draw from pi
    weight: Column  # how many decisions the row stands for
    unit: NDArray[np.int64]  # the sampling unit: rows with one label are not independent

    def __len__(self) -> int:
        return len(self.reward)

    @property
    def action_weight(self) -> Column:
        return self.target / self.propensity

    @property
    def cluster_weight(self) -> Column:
        return self.cluster_target / self.cluster_propensity

    @property
    def residual(self) -> Column:
        return self.reward - self.predicted

    def take(self, rows: NDArray[Any] | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(batch, field.name) for batch in batches]) for field in fields(cls)))

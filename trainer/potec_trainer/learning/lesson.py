"""What every step of a fit shares: the data, the targets, and how much each row counts."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.logged_clusters import logged_or_derived
from potec_trainer.learning.likelihood import Likelihood

CHECK_SHARE = 0.15
MOST_CHECK_ROWS = 50_000
KEPT_INFORMATION = 0.5  # cluster weights are tempered until the effective sample is this share of the rows


@dataclass(frozen=True)
class Lesson:
    data: Dataset
    likelihood: Likelihood
    weights: NDArray[np.float32]  # for every row of the data
    seed: int

    @classmethod
    def of(cls, data: Dataset, rows: Indices, clusters: ClusterMap | None, seed: int) -> "Lesson":
        weights = np.zeros(len(data), np.float32)
        weights[rows] = data.weight[rows] * (1 if clusters is None else cluster_weights(data, rows, clusters))
        weights /= weights[rows].mean()
        return cls(data, Likelihood.of(data.reward[thinned(rows, 1_000_000)]), weights, seed)

    def target(self, rows: Indices) -> Tensor:
        return torch.as_tensor(self.likelihood.target(self.data.reward[rows]))

    def weight(self, rows: Indices) -> Tensor:
        return torch.as_tensor(self.weights[rows])

    def losses(self, rows: Indices, level: Tensor) -> Tensor:
        return self.weight(rows) * self.likelihood.loss(level, self.target(rows))

    def held_out(self, rows: Indices) -> NDArray[np.bool_]:
        """Which of the rows check choices rather than teach. A context lies on one side, unless there are few."""
        share = min(CHECK_SHARE, MOST_CHECK_ROWS / len(rows))
        mixed = (self.data.group[rows] + np.uint64(self.seed % 2**32)) * np.uint64(0x9E3779B97F4A7C15)
        check: NDArray[np.bool_] = mixed / 2.0**64 < share
        if not share / 2 < check.mean() < 2 * share or len(np.unique(mixed[check])) < min(30, check.sum() / 2):
            check = np.random.default_rng(self.seed).permutation(len(rows)) < share * len(rows)
        return check


def cluster_weights(data: Dataset, rows: Indices, clusters: ClusterMap) -> NDArray[np.float64]:
    """pi0(c) / pi0(c|x), which undoes a logger that chose clusters by something that the log leaves out.

    Only another system's logged pi0(c|x) can hold such knowledge. Our own models saw the context and no more, and an
    estimate sees no more either, so weighting by those would cost precision and correct nothing.
    """
    foreign = np.array([origin.model is None for origin in data.provenance.origins])[data.provenance.origin[rows]]
    cluster = clusters.of_action[data.action[rows]]
    ratio = np.bincount(cluster)[cluster] / len(rows) / logged_or_derived(data, rows, clusters)
    ratio[~foreign | np.isnan(ratio)] = 1
    for power in np.linspace(1, 0, 11):
        weights: NDArray[np.float64] = ratio.clip(max=1e6) ** power
        if weights.sum() ** 2 >= KEPT_INFORMATION * len(rows) * (weights**2).sum():
            break
    return weights


def thinned(rows: Indices, most: int) -> Indices:
    """At most so many of the rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(np.int64)]


def clearly_positive(gains: Tensor, errors: float = 2.0) -> bool:
    """Whether the mean of the rows' gains is above 0 by so many standard errors."""
    return len(gains) > 1 and bool(gains.mean() > errors * gains.std() / len(gains) ** 0.5)

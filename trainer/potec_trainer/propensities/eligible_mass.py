"""Each action has a mass, such as 1 or its popularity. This sums it over each row's eligible actions, by cluster."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import CHUNK_ROWS, chunks

MAX_CELLS = 1 << 20  # of the arrays that one chunk of rows makes


def bounded_chunks(data: Dataset, rows: Indices, columns: int) -> Iterator[Indices]:
    """Chunks for which a table with so many columns, and the actions that the rows list, take bounded memory."""
    return chunks(rows, int(np.clip(MAX_CELLS // (columns + data.eligibilities.mean_length), 1, CHUNK_ROWS)))


class EligibleMass:
    """`mass` is [actions]. `catalogue` holds the actions that were eligible unless a request said otherwise.

    Each filter costs a pass over the catalogue. Among very many, the rarest count as if they kept nothing out.
    """

    def __init__(
        self, data: Dataset, clusters: ClusterMap, mass: NDArray[np.float64], catalogue: NDArray[np.integer]
    ) -> None:
        self._data = data
        self._cluster = clusters.of_action
        self._mass = mass
        self._in_catalogue = np.zeros(len(mass), bool)
        self._in_catalogue[catalogue] = True
        self._unrestricted = np.bincount(self._cluster[catalogue], mass[catalogue], len(clusters)).astype(np.float64)
        self._cumulative = self._unrestricted.cumsum()
        self._initial_masses: dict[int, NDArray[np.float64]] = {}  # by filter

    def by_cluster(self, rows: Indices) -> NDArray[np.float64]:
        """[rows, clusters], or [1, clusters] where all of the rows had the same eligibility."""
        if (self._data.eligibility[rows] < 0).all():
            return self._unrestricted[None]
        eligibilities, of_row = np.unique(self._data.eligibility[rows], return_inverse=True)
        count = len(self._unrestricted)
        row, cluster, change = self._changes(eligibilities)
        table = np.outer(~self._data.eligibilities.has_candidates(eligibilities), self._unrestricted)
        for index, group in self._data.eligibilities.by_filter(eligibilities):
            if self._data.eligibilities.is_common_filter[index]:
                table[group] = self._filtered(index, self._data.eligibilities.version[eligibilities[group]])
        np.add.at(table.reshape(-1), row * count + cluster, change)
        # Where all of a cluster's actions are excluded, only a rounding error is left.
        row, cluster = row[change < 0], cluster[change < 0]
        table[row, cluster] *= table[row, cluster] > 1e-12 * self._unrestricted[cluster]
        if self._data.eligibilities.filters:
            return self._with_own_action(table[of_row], rows)
        return table[of_row] if len(eligibilities) > 1 else table

    def sampled(
        self, rows: Indices, max_clusters: int, max_candidates: int, rng: np.random.Generator
    ) -> tuple[Indices, NDArray[np.float32]]:
        """Some of the clusters, in order, and a table [rows, those clusters] that stands in for `by_cluster`.

        Each row's own cluster has its exact mass. The others are drawn by systematic sampling, and their masses are
        scaled up so that a sum over them is unbiased. Filters are left out of account here.
        """
        data = self._data
        own = self._cluster[data.action[rows]]
        unrestricted = ~data.eligibilities.has_candidates(data.eligibility[rows])
        row, cluster, change = self._changes(data.eligibility[rows])

        # The rows without candidates share one sample, which is drawn in proportion to mass.
        step = self._cumulative[-1] / max_clusters
        points = (np.arange(max_clusters * unrestricted.any()) + rng.random()) * step
        drawn, times = np.unique(self._cumulative.searchsorted(points), return_counts=True)
        scale = np.zeros(len(self._unrestricted), np.float32)
        scale[drawn] = times * step / self._unrestricted[drawn]

        # Any other row keeps every n-th of its candidates.
        stride = np.maximum(np.bincount(row)[row] / max_candidates, 1)
        is_kept = (np.arange(len(row)) + rng.random() * stride) % stride < 1
        factor = np.where(unrestricted[row], scale[cluster], stride * is_kept)
        factor[cluster == own[row]] = 1
        kept = np.flatnonzero(factor)

        compared = np.unique(np.concatenate([drawn, own, cluster[kept]]))
        table = np.outer(unrestricted, (scale[compared] * self._unrestricted[compared]).astype(np.float32))
        table[np.arange(len(rows)), compared.searchsorted(own)] = unrestricted * self._unrestricted[own]
        np.add.at(table, (row[kept], compared.searchsorted(cluster[kept])), (factor * change)[kept])
        return compared, table

    def _filtered(self, index: int, versions: NDArray[np.int32]) -> NDArray[np.float64]:
        """[versions, clusters]: the mass that one filter let through. It adds up the flips, so versions cost little."""
        table, count = self._data.eligibilities, len(self._unrestricted)
        assert table.history is not None
        timeline = table.history.timeline(table.filters[index])
        if index not in self._initial_masses:
            mass = self._mass * (self._in_catalogue & timeline.initial)
            self._initial_masses[index] = np.bincount(self._cluster, mass, count).astype(np.float64)
        distinct, of_version = np.unique(versions, return_inverse=True)
        ends = timeline.version.searchsorted(distinct, "right")
        action, passes = timeline.action[: ends[-1]], timeline.passes[: ends[-1]]
        cell = np.repeat(count * np.arange(len(distinct)), np.diff(ends, prepend=0)) + self._cluster[action]
        change = np.where(passes, 1, -1) * self._mass[action] * self._in_catalogue[action]
        changes = np.bincount(cell, change, len(distinct) * count).reshape(-1, count)
        masses: NDArray[np.float64] = self._initial_masses[index] + changes.cumsum(axis=0)
        masses *= masses > 1e-9 * self._unrestricted  # Less than this is a rounding error.
        return masses[of_version]

    def _with_own_action(self, table: NDArray[np.float64], rows: Indices) -> NDArray[np.float64]:
        """The chosen action was eligible, even if the features that the catalogue had then fail the row's filter."""
        action = self._data.action[rows]
        own = np.arange(len(rows)), self._cluster[action]
        table[own] = np.where(table[own] > 0, table[own], self._mass[action])
        return table

    def _changes(self, eligibilities: NDArray[np.int32]) -> tuple[Indices, NDArray[np.int32], NDArray[np.float64]]:
        """For each listed action: its row, its cluster, and the mass that it adds as a candidate or takes away."""
        listed = self._data.eligibilities.gather(eligibilities)
        action = self._data.actions.owner[listed.feature_version]
        sign = np.where(listed.is_candidate, 1, -1 * self._in_catalogue[action])
        return listed.row, self._cluster[action], sign * self._mass[action]

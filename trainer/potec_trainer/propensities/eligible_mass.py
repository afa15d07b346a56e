"""Sums over the actions that were eligible for each row, by cluster."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices

CELLS = 1 << 20  # of the arrays that one chunk of rows makes


class EligibleMass:
    """Each action has a mass. `catalogue` are the actions that were eligible unless a request said otherwise."""

    def __init__(
        self, data: Dataset, clusters: ClusterMap, mass: NDArray[np.float64], catalogue: NDArray[np.integer]
    ) -> None:
        self._data, self._cluster, self._mass = data, clusters.of_action, mass
        self._listed = np.zeros(len(mass), bool)
        self._listed[catalogue] = True
        self._whole = np.bincount(self._cluster[catalogue], mass[catalogue], len(clusters)).astype(np.float64)

    def by_cluster(self, rows: Indices) -> NDArray[np.float64]:
        """[rows, clusters], or [1, clusters] where all of the rows had the same offer."""
        offers, of_row = np.unique(self._data.eligibility[rows], return_inverse=True)
        masses = np.tile(self._whole, (len(offers), 1))
        if len(made := offers[offers >= 0]):
            masses[offers >= 0] = self._of_offers(made)
        return masses[of_row] if len(offers) > 1 else masses

    def _of_offers(self, offers: NDArray[np.int32]) -> NDArray[np.float64]:
        table, count = self._data.eligibilities, len(self._whole)
        starts = table.offsets[offers]
        lengths = table.offsets[offers + 1] - starts
        places = np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
        action = self._data.actions.owner[table.members[places]]
        offer, only = np.repeat(np.arange(len(offers)), lengths), table.lists_candidates[offers]
        mass = self._mass[action] * (only[offer] | self._listed[action])
        sums = np.bincount(offer * count + self._cluster[action], mass, len(offers) * count).reshape(-1, count)
        left = self._whole - sums
        return np.where(only[:, None], sums, left * (left > 1e-12 * self._whole))


def chunks(data: Dataset, count: int, clusters: ClusterMap) -> Iterator[slice]:
    """Splits `count` rows into parts that `by_cluster` can take in bounded memory."""
    size = max(
        1,
        CELLS // (len(clusters) + len(data.eligibilities.members) // max(len(data.eligibilities.lists_candidates), 1)),
    )
    return (slice(start, start + min(size, 8192)) for start in range(0, count, min(size, 8192)))


def within_catalogue(data: Dataset, rows: Indices) -> NDArray[np.bool_]:
    """The rows whose candidates, if they had any, are all in today's catalogue and described as it describes them."""
    offers = data.eligibilities
    filled = np.flatnonzero(np.diff(offers.offsets) > 0)
    within = np.ones(len(offers.lists_candidates) + 1, bool)  # the last is for the rows with no offer
    last = np.maximum.reduceat(offers.members, offers.offsets[filled])
    within[filled] = (last < data.actions.served) | ~offers.lists_candidates[filled]
    return within[data.eligibility[rows]]

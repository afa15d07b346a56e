"""Pairs of rows that share a context and a cluster. The difference of their rewards is free of g, whatever g is."""

import numpy as np

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices

NO_PARTNER = -1


def partners(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int) -> Indices | None:
    """For every row of the data, one of the rows that differs from it in the action alone. None if there is no pair."""
    rows = np.random.default_rng(seed).permutation(rows)
    cell = data.group[rows] + clusters.of_action[data.action[rows]].astype(np.uint64)
    order = np.argsort(cell, kind="stable")
    rows, cell = rows[order], cell[order]
    first, last = np.searchsorted(cell, cell), np.searchsorted(cell, cell, side="right") - 1
    place = np.arange(len(rows))
    following = rows[np.where(place == last, first, place + 1)]
    differs = data.action[following] != data.action[rows]
    if not differs.any():
        return None
    partner = np.full(len(data), NO_PARTNER)
    partner[rows[differs]] = following[differs]
    return partner

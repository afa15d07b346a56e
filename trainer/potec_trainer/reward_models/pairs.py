"""Pairs of rows that share a context and a cluster. The difference of their rewards is free of g, whatever g is."""

import numpy as np

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices

NO_PARTNER = -1


def partners(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int) -> Indices:
    """For every row of the data, one of `rows` that differs from it in the action alone, or NO_PARTNER."""
    rows = np.random.default_rng(seed).permutation(rows)
    stratum = data.context_hash[rows] + clusters.of_action[data.action[rows]].astype(np.uint64)
    order = np.argsort(stratum, kind="stable")
    rows = rows[order]
    stratum = stratum[order]

    # Each row is paired with the next of its stratum, and the last with the first.
    first = np.searchsorted(stratum, stratum)
    last = np.searchsorted(stratum, stratum, side="right") - 1
    index = np.arange(len(rows))
    following = rows[np.where(index == last, first, index + 1)]
    differs = data.action[following] != data.action[rows]

    partner = np.full(len(data), NO_PARTNER)
    partner[rows[differs]] = following[differs]
    return partner

"""The paper's pairs: two rows that share a context and a cluster."""

import numpy as np

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices


def find_pairs(data: Dataset, rows: Indices, clusters: ClusterMap) -> tuple[Indices, Indices]:
    """The rows that have a partner with another action, and for every row of the dataset its partner."""
    cluster = clusters.of_action[data.action[rows]]
    order = np.lexsort((cluster, data.group[rows]))
    ordered, cluster = rows[order], cluster[order]
    begins = np.append(True, (np.diff(cluster) != 0) | (data.group[ordered[1:]] != data.group[ordered[:-1]]))
    # Each row is paired with the next of its block, and the last with the first: as many pairs as rows, not squares.
    following = np.arange(1, len(rows) + 1)
    following[np.append(begins[1:], True)] = np.flatnonzero(begins)
    partner = np.arange(len(data))
    partner[ordered] = ordered[following]
    return rows[data.action[partner[rows]] != data.action[rows]], partner

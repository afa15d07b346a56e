"""Agglomerative clustering by Ward's (1963) criterion."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.data.cluster_map import ClusterMap

MAX_LEAVES = 5000  # The tree's time and memory grow with the square of this.


def ward_tree(vectors: NDArray[Any], max_clusters: int, seed: int) -> Callable[[int], ClusterMap]:
    """A function that cuts the tree into a number of clusters. `vectors` is [actions, dimension].

    Equal vectors are never parted. Too many actions are first put in small balanced clusters, which become the leaves.
    """
    # This is slow to import, and most trainings do not need it.
    from scipy.cluster.hierarchy import fcluster, ward

    leaf_of = np.arange(len(vectors))
    leaves = vectors
    if len(vectors) > MAX_LEAVES:
        small_clusters = balanced_clusters(vectors, np.ones(len(vectors)), max(MAX_LEAVES, max_clusters), seed)
        leaf_of = small_clusters.of_action.astype(int)
        leaves = np.zeros((len(small_clusters), vectors.shape[1]))
        np.add.at(leaves, leaf_of, vectors / np.bincount(leaf_of)[leaf_of, None])
    if not 1 < len(leaves) <= MAX_LEAVES:
        return lambda _: ClusterMap.numbered(leaf_of)
    tree = ward(leaves)
    return lambda count: ClusterMap.numbered(fcluster(tree, count, "maxclust")[leaf_of])

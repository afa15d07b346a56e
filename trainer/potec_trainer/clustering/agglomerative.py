"""Ward's agglomerative clustering."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.clustering.learned import cluster_count, reward_profiles
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Options

MOST_LEAVES = 5000  # the tree's time and memory grow with the square of this


def agglomerative_clusters(data: Dataset, rows: Indices, options: Options) -> ClusterMap:
    """The paper clusters the true labels, which a log lacks. Predicted rewards stand in for them."""
    count = cluster_count(data, options)
    return ward_tree(reward_profiles(data, rows, options.seed), count, options.seed)(count)


def ward_tree(vectors: NDArray[Any], most: int, seed: int) -> Callable[[int], ClusterMap]:
    """A function that cuts the tree into a number of clusters, up to `most`. Equal vectors are never parted."""
    from scipy.cluster.hierarchy import fcluster, ward  # slow to import, and most trainings do not need it

    leaf, leaves = np.arange(len(vectors)), vectors
    if len(vectors) > MOST_LEAVES:
        leaf = balanced_clusters(vectors, np.ones(len(vectors)), max(MOST_LEAVES, most), seed).of_action.astype(int)
        leaves = np.zeros((leaf.max() + 1, vectors.shape[1]))
        np.add.at(leaves, leaf, vectors / np.bincount(leaf)[leaf, None])
    tree = ward(leaves) if 1 < len(leaves) <= MOST_LEAVES else None
    return lambda count: ClusterMap.numbered(leaf if tree is None else fcluster(tree, count, "maxclust")[leaf])

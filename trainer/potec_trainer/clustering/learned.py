"""Clusters of actions whose predicted rewards are alike, for the methods that fit no such model of their own."""

import numpy as np
from numpy.typing import NDArray

from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Options
from potec_trainer.methods.rewards import one_cluster, regress


def learned_clusters(data: Dataset, rows: Indices, options: Options) -> ClusterMap:
    profiles = reward_profiles(data, rows, options.seed)
    return balanced_clusters(profiles, logged_mass(data, rows), cluster_count(data, options), options.seed)


def reward_profiles(data: Dataset, rows: Indices, seed: int) -> NDArray[np.float32]:
    return regress(data, rows, one_cluster(data), seed).h.profiles(rows).numpy()


def logged_mass(data: Dataset, rows: Indices) -> NDArray[np.number]:
    return np.bincount(data.action[rows], data.weight[rows], len(data.actions.ids))


def cluster_count(data: Dataset, options: Options) -> int:
    return min(options.clusters or round(data.actions.served**0.5), len(data.actions.ids))

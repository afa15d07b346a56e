"""pi0(c|x): the logger's probability of the cluster that each row's action is in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices


class ClusterPropensities(NamedTuple):
    values: NDArray[np.float64]  # one for each of the rows asked about
    sources: dict[str, int]  # how many were "logged", "replayed" and "estimated"


def cluster_propensities(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int) -> ClusterPropensities:
    cluster = clusters.of_action[data.action[rows]]
    values = np.maximum(np.bincount(cluster)[cluster] / len(rows), data.propensity[rows])
    logged = ~np.isnan(data.logged_cluster_propensity[rows]) & clusters.given
    values[logged] = data.logged_cluster_propensity[rows][logged]
    return ClusterPropensities(values, {"logged": int(logged.sum()), "replayed": 0, "estimated": int((~logged).sum())})

"""pi0(c|x): the logger's probability of the cluster that each row's action is in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.distributed.ranks import by_leader
from potec_trainer.propensities.estimated import estimated
from potec_trainer.propensities.logged import alone_in_cluster, logged
from potec_trainer.propensities.replayed import replayed, uniform

SOURCES = ("logged", "replayed", "estimated", "derived")
LOGGED, REPLAYED, ESTIMATED, DERIVED = range(len(SOURCES))


class ClusterPropensities(NamedTuple):
    values: NDArray[np.float64]  # one for each of the rows asked about
    sources: dict[str, int]  # how many came from each of `SOURCES`
    source: NDArray[np.int8]  # each row's, as a place in `SOURCES`


def cluster_propensities(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int) -> ClusterPropensities:
    """Exact where the log or a replay can tell. The same arguments give the same answer, whatever was asked before."""
    return by_leader(lambda: _from_best_source(data, rows, clusters, seed))


def _from_best_source(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int) -> ClusterPropensities:
    values = logged(data, rows, clusters)
    source = np.where(np.isnan(values), REPLAYED, LOGGED).astype(np.int8)

    # A cluster of one action has that action's propensity, which is not to say that anybody logged it for the cluster.
    alone = alone_in_cluster(data, rows, clusters)
    source[alone & np.isnan(values)] = DERIVED
    values[alone] = data.propensity[rows[alone]]

    unknown = np.flatnonzero(np.isnan(values))
    values[unknown] = uniform(data, rows[unknown], clusters)

    unknown = np.flatnonzero(np.isnan(values))
    values[unknown], unchanged = replayed(data, rows[unknown], clusters)
    source[unknown[unchanged]] = LOGGED

    unknown = np.flatnonzero(np.isnan(values))
    values[unknown] = estimated(data, rows[unknown], clusters, seed)
    source[unknown] = ESTIMATED

    counts = np.bincount(source, minlength=len(SOURCES)).tolist()
    return ClusterPropensities(values.clip(data.propensity[rows], 1), dict(zip(SOURCES, counts, strict=True)), source)

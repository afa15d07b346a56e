"""pi0(c|x) where the logging policy chose uniformly: the cluster's share of the eligible actions.

Around a caller's baseline it chose so for the share e of the requests, and the baseline's cluster has 1 - e more.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices, LoggingSetup
from potec_trainer.propensities.eligible_mass import EligibleMass, bounded_chunks

TOLERANCE = 1e-5  # relative


def uniform(data: Dataset, rows: Indices, clusters: ClusterMap) -> NDArray[np.float64]:
    """[rows]: NaN where a model decided, or the propensity is not the one that such a choice gives."""
    values = np.full(len(rows), np.nan)
    for (catalogue_version, source), group in data.provenance.groups(rows, partial(_without_model, data)):
        counts = EligibleMass(data, clusters, np.ones(len(clusters.of_action)), _catalogue(data, catalogue_version))
        for part in bounded_chunks(data, group, len(clusters)):
            values[part] = _shares(data, rows[part], clusters, counts)
            # Another system's policy is taken for uniform only if every one of its propensities says so.
            if source not in ("served", "uniform") and np.isnan(values[part]).any():
                values[group] = np.nan
                break
    return values


def _without_model(data: Dataset, setup: LoggingSetup) -> tuple[int | None, str] | None:
    """Versions that differ in features alone have the same actions, so their rows go together."""
    if setup.model is not None:
        return None
    version = setup.catalogue_version
    return None if version is None else data.provenance.members_since(version), setup.propensity_source


def _catalogue(data: Dataset, version: int | None) -> NDArray[np.integer]:
    if version is None or version >= data.actions.catalogue_version:
        return np.arange(data.actions.served)
    return data.provenance.validity.actions_in(version)


def _shares(data: Dataset, rows: Indices, clusters: ClusterMap, counts: EligibleMass) -> NDArray[np.float64]:
    by_cluster = counts.by_cluster(rows)
    eligible = by_cluster.sum(axis=1)
    in_own_cluster = np.take_along_axis(by_cluster, clusters.of_action[data.action[rows], None], axis=1)[:, 0]
    baseline = data.provenance.baseline[rows]
    exploration = np.where(baseline >= 0, data.provenance.baseline_exploration[rows], 1.0)
    of_each_action = exploration / eligible.clip(1)
    propensity = of_each_action + (1 - exploration) * (data.action[rows] == baseline)
    agrees = (np.abs(data.propensity[rows] - propensity) < TOLERANCE * propensity) & (in_own_cluster > 0)
    has_baseline = clusters.of_action[data.action[rows]] == clusters.of_action[baseline]
    return np.where(agrees, in_own_cluster * of_each_action + (1 - exploration) * has_baseline, np.nan)

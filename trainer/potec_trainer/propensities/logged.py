"""Which logged cluster propensities hold under a cluster map: those whose cluster had the members that it has now."""

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import FOR_EVER, Dataset, Indices, LoggingSetup
from potec_trainer.propensities.eligible_mass import within_catalogue

Mask = NDArray[np.bool_]


def logged(data: Dataset, rows: Indices, clusters: ClusterMap) -> NDArray[np.float64]:
    """pi0(c|x) where the log has it, and NaN elsewhere."""
    values = data.logged_cluster_propensity[rows]
    given = np.flatnonzero(~np.isnan(values))
    if len(given):
        holds = _under_these_labels(data, rows[given], clusters) | _under_this_map(data, rows[given], clusters)
        values[given[~holds]] = np.nan
    return values


def logged_or_derived(data: Dataset, rows: Indices, clusters: ClusterMap) -> NDArray[np.float64]:
    """As `logged`, but a cluster of one action has that action's propensity, whether or not the log says so."""
    return np.where(alone_in_cluster(data, rows, clusters), data.propensity[rows], logged(data, rows, clusters))


def alone_in_cluster(data: Dataset, rows: Indices, clusters: ClusterMap) -> Mask:
    """The rows whose action is the only one of its cluster."""
    alone: Mask = (np.bincount(clusters.of_action) == 1)[clusters.of_action[data.action[rows]]]
    return alone


def same_members(old: NDArray[np.integer], new: NDArray[np.integer], count: int) -> Mask:
    """Of `count` old clusters, those that have just the members of one new cluster. -1 stands for no cluster."""
    width = int(new.max(initial=0)) + 2
    olds, news = np.divmod(np.unique((old.astype(np.int64) + 1) * width + new + 1), width)
    matched = (np.bincount(olds)[olds] == 1) & (np.bincount(news)[news] == 1) & (olds > 0) & (news > 0)
    same = np.zeros(count, bool)
    same[olds[matched] - 1] = True
    return same


def _under_this_map(data: Dataset, rows: Indices, clusters: ClusterMap) -> Mask:
    """Rows of a model that had this very map."""
    source = data.provenance
    if all(setup.cluster_map is None for setup in source.setups):
        return np.zeros(len(rows), bool)
    name, stays = clusters.name(data.actions), source.stays
    # A model places by their features the actions that it has not met, and its map's name leaves those out.
    gone = stays.action >= data.actions.served
    added, retired = stays.added[gone], stays.retired[gone]
    moved = max(source.relabelled.values(), default=0) if clusters.given else 0

    def holds(setup: LoggingSetup) -> bool:
        version = setup.catalogue_version
        if setup.cluster_map != name or version is None:
            return setup.cluster_map == name
        return version >= moved and not ((added <= version) & (version < retired)).any()

    same: Mask = np.array(list(map(holds, source.setups)))[source.setup[rows]]
    return same & within_catalogue(data, rows)


def _under_these_labels(data: Dataset, rows: Indices, clusters: ClusterMap) -> Mask:
    """Rows whose cluster is one of the user's labels."""
    source = data.provenance
    users = np.array([setup.cluster_map is None for setup in source.setups])
    if not users[source.setup[rows]].any():
        return np.zeros(len(rows), bool)
    number = {name: place for place, name in enumerate(dict.fromkeys(filter(None, data.actions.labels)))}
    label = np.array([number.get(name or "", -1) for name in data.actions.labels])
    # Nothing says where the logger had an action with no label and no row, so it may lie anywhere.
    matters = label >= 0
    matters[data.action] = True
    intact = np.append(same_members(label[matters], clusters.of_action[matters], len(number)), False)
    moved = np.array([source.relabelled.get(name, 0) for name in number] + [0])
    versions = np.array([FOR_EVER if o.catalogue_version is None else o.catalogue_version for o in source.setups])
    mine, setup = label[data.action[rows]], source.setup[rows]
    settled = rows > _last_contradicted(data, users, number, label)[mine]
    holds: Mask = users[setup] & intact[mine] & (versions[setup] >= moved[mine]) & settled
    return holds


def _last_contradicted(data: Dataset, users: Mask, number: dict[str, int], label: NDArray[np.int64]) -> Indices:
    """For each label, the last row that had an action in it which is now elsewhere, or the other way round."""
    source = data.provenance
    rows = np.flatnonzero(users[source.setup] & (source.cluster > 0))
    then = np.array([number.get(name or "", -1) for name in source.cluster_names])[source.cluster[rows]]
    now = label[data.action[rows]]
    last, differs = np.full(len(number) + 1, -1), then != now
    for labels in (then, now):
        np.maximum.at(last, labels[differs], rows[differs])
    return last

"""Which logged cluster propensities hold under a cluster map: those whose cluster had the members that it has now."""

from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import NEVER_RETIRED, Dataset, Indices, LoggingSetup

Mask = NDArray[np.bool_]


def logged(data: Dataset, rows: Indices, clusters: ClusterMap) -> NDArray[np.float64]:
    """[rows]: pi0(c|x) where the log has it, and NaN elsewhere."""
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
    is_singleton: Mask = np.bincount(clusters.of_action) == 1
    return is_singleton[clusters.of_action[data.action[rows]]]


def within_catalogue(data: Dataset, rows: Indices) -> Mask:
    """The rows whose candidates, if they had any, are all in today's catalogue with today's features."""
    table = data.eligibilities
    within = np.ones(len(table.lists_candidates) + 1, bool)  # An eligibility of -1 reads the last.
    filled = np.flatnonzero(np.diff(table.offsets) > 0)
    highest_version = np.maximum.reduceat(table.members, table.offsets[filled])
    within[filled] = (highest_version < data.actions.served) | ~table.lists_candidates[filled]
    return within[data.eligibility[rows]]


def same_members(old: NDArray[np.integer], new: NDArray[np.integer], count: int) -> Mask:
    """Which of `count` old clusters have just the members of one new cluster. The maps are [actions]; -1 is none."""
    # These are the distinct pairs of an old and a new cluster. Both count from 1 here, so that 0 is none.
    width = int(new.max(initial=0)) + 2
    olds, news = np.divmod(np.unique((old.astype(np.int64) + 1) * width + new + 1), width)
    one_to_one = (np.bincount(olds)[olds] == 1) & (np.bincount(news)[news] == 1)
    same = np.zeros(count, bool)
    same[olds[one_to_one & (olds > 0) & (news > 0)] - 1] = True
    return same


def _under_this_map(data: Dataset, rows: Indices, clusters: ClusterMap) -> Mask:
    """The rows of a model that had this very map."""
    provenance = data.provenance
    if all(setup.cluster_map is None for setup in provenance.setups):
        return np.zeros(len(rows), bool)
    map_name = clusters.name(data.actions)
    last_relabelling = max(provenance.relabelled.values(), default=0) if clusters.given else 0
    # A map's name covers only today's actions. A model also clustered any that have been retired since it decided.
    is_retired = provenance.validity.action >= data.actions.served
    added = sorted(provenance.validity.added[is_retired].tolist())
    retired = sorted(provenance.validity.retired[is_retired].tolist())

    def had_this_map(setup: LoggingSetup) -> bool:
        version = setup.catalogue_version
        if setup.cluster_map != map_name or version is None:
            return setup.cluster_map == map_name
        return version >= last_relabelling and bisect_right(added, version) == bisect_right(retired, version)

    return provenance.where(rows, had_this_map) & within_catalogue(data, rows)


def _under_these_labels(data: Dataset, rows: Indices, clusters: ClusterMap) -> Mask:
    """The rows whose cluster is one of the user's labels, with the members that the label had when they were logged."""
    provenance = data.provenance
    uses_labels = provenance.where(rows, lambda setup: setup.cluster_map is None)
    if not uses_labels.any():
        return uses_labels
    # An action with no label has the index -1, so each array by label has a last element for such actions.
    label_index = {name: index for index, name in enumerate(dict.fromkeys(filter(None, data.actions.labels)))}
    label = np.array([label_index.get(name or "", -1) for name in data.actions.labels])
    row_label = label[data.action[rows]]

    # Nothing says which cluster an action with no label and no row was in, so it may be in any.
    matters = label >= 0
    matters[data.action] = True
    is_intact = np.append(same_members(label[matters], clusters.of_action[matters], len(label_index)), False)

    relabelled = np.array([provenance.relabelled.get(name, 0) for name in label_index] + [0])
    versions = [setup.catalogue_version for setup in provenance.setups]
    row_version = np.array([NEVER_RETIRED if each is None else each for each in versions])[provenance.setup[rows]]
    after_changes = (row_version >= relabelled[row_label]) & (
        rows > _last_conflict(data, label_index, label)[row_label]
    )
    holds: Mask = uses_labels & is_intact[row_label] & after_changes
    return holds


def _last_conflict(data: Dataset, label_index: dict[str, int], label: Indices) -> Indices:
    """For each label, the last row that had an action in it which is now elsewhere, or the other way round."""
    provenance = data.provenance
    rows = provenance.labelled_rows()
    then = np.array([label_index.get(name or "", -1) for name in provenance.cluster_names])[provenance.cluster[rows]]
    now = label[data.action[rows]]
    differs = then != now
    last = np.full(len(label_index) + 1, -1)
    for labels in (then, now):
        np.maximum.at(last, labels[differs], rows[differs])
    return last

"""The clusters that came with the catalogue."""

import numpy as np

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset

UNLABELLED = "(none)"


def given_clusters(data: Dataset) -> ClusterMap | None:
    """None unless most of the catalogue has a label. The actions without one share a cluster."""
    labels = data.actions.labels
    if 2 * sum(label is not None for label in labels[: data.actions.served]) <= data.actions.served:
        return None
    filled = [UNLABELLED if label is None else label for label in labels]
    names = sorted(set(filled))
    index = {name: number for number, name in enumerate(names)}
    return ClusterMap(names, np.array([index[label] for label in filled], np.int32), given=True)

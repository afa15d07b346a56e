"""Which cluster each action of a dataset is in."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.model import name_cluster_map
from potec_trainer.data.dataset import Actions


@dataclass(frozen=True)
class ClusterMap:
    """A partition of the actions. A cluster is an index into `names`."""

    names: list[str]  # [clusters]
    of_action: NDArray[np.int32]  # [actions]: the cluster of each of `Actions.ids`, served or not
    given: bool = False  # The names are the user's labels.

    def __len__(self) -> int:
        return len(self.names)

    @property
    def digest(self) -> tuple[int, bytes]:
        """A key for caches. It is equal for maps that give every action the same cluster index."""
        return len(self.names), hashlib.sha256(self.of_action.tobytes()).digest()

    @classmethod
    def numbered(cls, labels: NDArray[np.integer]) -> "ClusterMap":
        """From any integer labels [actions]. The clusters are renumbered so that none is empty."""
        distinct, of_action = np.unique(labels, return_inverse=True)
        return cls([str(number) for number in range(len(distinct))], of_action.astype(np.int32))

    @classmethod
    def single(cls, actions: Actions) -> "ClusterMap":
        """One cluster of all the actions."""
        return cls.numbered(np.zeros(len(actions.ids), np.int32))

    def name(self, actions: Actions) -> str:
        """The name that a model with this map logs as its `cluster_map`. It covers only the served actions."""
        served = self.of_action[: actions.served].tolist()
        return name_cluster_map(actions.ids[: actions.served], [self.names[cluster] for cluster in served])

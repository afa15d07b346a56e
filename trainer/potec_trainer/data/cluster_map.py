"""Which cluster each action of a dataset is in."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.model import name_cluster_map
from potec_trainer.data.dataset import Actions


@dataclass(frozen=True)
class ClusterMap:
    names: list[str]
    of_action: NDArray[np.int32]  # for every action in `Actions.ids`, served or not
    given: bool = False  # the names are the catalogue's labels

    def __len__(self) -> int:
        return len(self.names)

    @property
    def digest(self) -> tuple[int, bytes]:
        """Equal for maps that number every action alike."""
        return len(self.names), hashlib.sha256(self.of_action.tobytes()).digest()

    @classmethod
    def numbered(cls, labels: NDArray[np.integer]) -> "ClusterMap":
        """From any integer labels, leaving no cluster empty."""
        distinct, of_action = np.unique(labels, return_inverse=True)
        return cls([str(number) for number in range(len(distinct))], of_action.astype(np.int32))

    @classmethod
    def single(cls, actions: Actions) -> "ClusterMap":
        """One cluster of all the actions."""
        return cls.numbered(np.zeros(len(actions.ids), np.int32))

    def name(self, actions: Actions) -> str:
        served = self.of_action[: actions.served].tolist()
        return name_cluster_map(actions.ids[: actions.served], [self.names[cluster] for cluster in served])

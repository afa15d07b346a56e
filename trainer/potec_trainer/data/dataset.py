"""The logs and the catalogue, encoded. A set of rows is an array of indices into a `Dataset`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import Encoded, Encoder

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Actions:
    ids: list[str]  # the catalogue first, then those met in logs alone
    served: int  # how many are in the catalogue
    labels: list[str | None]  # the clusters that the user gave
    features: Encoded  # description i < len(ids) is action i today; later ones are earlier or inline features
    owner: NDArray[np.int32]  # [description]: its action
    catalogue_version: int


@dataclass(frozen=True)
class Offers:
    """The distinct restrictions that requests made. Offer i lists the members from `offsets[i]` to `offsets[i + 1]`."""

    offsets: NDArray[np.int64]
    members: NDArray[np.int32]  # descriptions
    only: NDArray[np.bool_]  # [offer]: the members were the candidates; otherwise they were excluded


@dataclass(frozen=True)
class Dataset:
    context_encoder: Encoder
    action_encoder: Encoder
    actions: Actions
    offers: Offers
    contexts: Encoded
    action: NDArray[np.int32]
    description: NDArray[np.int32]  # the action's features as they were when it was chosen
    offer: NDArray[np.int32]  # -1 where the whole catalogue was eligible
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]
    weight: NDArray[np.float32]
    position: NDArray[np.int16]  # counts from 1; 0 outside slates
    group: NDArray[np.uint64]  # a hash of the context, the same in every training
    key: NDArray[np.int64]  # the row's number in the database
    logged_cluster_propensity: NDArray[np.float64]  # NaN where the log has none

    def __len__(self) -> int:
        return len(self.action)

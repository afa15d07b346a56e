"""What a method is given, and what it hands to `export`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from potec.model import Model
from potec.records import Json
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.networks.nets import Net


@dataclass(frozen=True)
class Options:
    seed: int = 0
    method: str = "potec"
    clusters: int | None = None  # how many to learn; None leaves it to the method
    clustering: str | None = None  # None takes the given clusters, unless there are none or `clusters` is set
    previous: Model | None = None  # the live model, whose cluster map is kept unless a new one is clearly better


@dataclass(frozen=True)
class Fitted:
    """A policy and its reward model, in torch. `potec.model.Manifest` explains the fields that it shares.

    An action's vector is `action(features) + own[action]`. Its score is that times `query`, and h is that times
    `reward_query`. g is `cluster_effect`.
    """

    clusters: ClusterMap
    cluster_logits: Net
    query: Net
    cluster_effect: Net
    reward_query: Net
    action: Net
    own: Tensor  # [action, dimension]
    spread: float
    sharpness: float = 0.0
    leader: NDArray[np.bool_] | None = None  # [action]; needed where sharpness is above 0
    second_stage: Literal["argmax", "softmax"] = "argmax"
    link: Literal["identity", "sigmoid", "exp"] = "identity"
    reward_offset: float = 0.0
    reward_scale: float = 1.0
    position_effects: list[float] = field(default_factory=list)
    # For the summary and the report: "curves" {step: [loss by epoch]}, "cluster_propensity" {source: rows}, and so on.
    notes: Json = field(default_factory=dict)


Method = Callable[[Dataset, Indices, Options], Fitted]

"""What a worker serves at one moment. It is replaced whole, so that a decision never mixes two states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from potec.features.monitoring import FieldMonitor
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.store.registry import Trial


@dataclass(frozen=True, slots=True)
class Served:
    """A policy, and what a log must say for it to be replayed. Without a model it is uniform."""

    policy: ModelPolicy | UniformPolicy
    model: str | None
    cluster_map: str | None
    catalogue_version: int
    exploration: float
    monitor: FieldMonitor | None = None  # what its model expects of a context


class Route(NamedTuple):
    """Where one request goes."""

    served: Served
    model_probability: float | None = None  # the chance that it had of going there, during a trial
    trial: int | None = None


@dataclass(frozen=True, slots=True)
class Lineup:
    live: Served
    trial: Trial | None = None
    challenger: Served | None = None  # the trial's model
    wanted: str | None = None  # the model that the registry has as live
    fault: str | None = None  # why a model that should be serving is not

    def route(self, rng: np.random.Generator) -> Route:
        if self.trial is None or self.challenger is None:
            return Route(self.live)
        if rng.random() < self.trial.share:
            return Route(self.challenger, self.trial.share, self.trial.key)
        return Route(self.live, 1 - self.trial.share, self.trial.key)

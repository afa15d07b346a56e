"""What a worker serves at one moment. It is replaced whole, so that a decision never mixes two states."""

from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True, slots=True)
class Lineup:
    live: Served
    trial: Trial | None = None
    challenger: Served | None = None  # the trial's model
    wanted: str | None = None  # the model that the registry has as live
    fault: str | None = None  # why a model that should be serving is not

    def route(self, rng: np.random.Generator) -> tuple[Served, float | None, int | None]:
        """The policy for one request, the chance that the request had of going to it, and the trial's key."""
        if self.trial is None or self.challenger is None:
            return self.live, None, None
        if rng.random() < self.trial.share:
            return self.challenger, self.trial.share, self.trial.key
        return self.live, 1 - self.trial.share, self.trial.key

"""The policies that a worker serves at one moment, and how a trial splits the requests between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from potec.features.monitoring import FieldMonitor
from potec.likings import min_rating_in_force
from potec.model import EVENTS_METHOD, Model
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.store.registry import Trial


@dataclass(frozen=True, slots=True)
class ServedPolicy:
    """A policy, and what a log must say for it to be replayed. Without a model it is uniform."""

    policy: ModelPolicy | UniformPolicy
    model: str | None
    cluster_map: str | None
    catalogue_version: int
    exploration: float
    monitor: FieldMonitor | None = None  # what its model expects of a context

    @property
    def is_from_events_alone(self) -> bool:
        """Such a model has met no context and no reward."""
        return isinstance(self.policy, ModelPolicy) and self.policy.runtime.model.manifest.method == EVENTS_METHOD


class Assignment(NamedTuple):
    """The policy that one request goes to."""

    served: ServedPolicy
    model_probability: float | None = None  # the chance that it had of going there, during a trial
    trial: int | None = None


@dataclass(frozen=True)
class TrafficSplit:
    """A reload replaces it whole, so that a decision never mixes two states."""

    live: ServedPolicy
    trial: Trial | None
    challenger: ServedPolicy | None  # the trial's model
    registered_live: str | None  # the registry's live model, which is not `live` if it failed to load
    fault: str | None  # why a model that should be serving is not

    @property
    def policies(self) -> list[ServedPolicy]:
        return [self.live, self.challenger] if self.challenger else [self.live]

    @cached_property
    def text_readers(self) -> list[Model]:
        """The models that have a text model."""
        served = [each.policy.runtime.model for each in self.policies if isinstance(each.policy, ModelPolicy)]
        return [model for model in served if model.text_model is not None]

    @cached_property
    def _to_live(self) -> Assignment:
        return Assignment(self.live)

    def min_rating(self, setting: float | None) -> float:
        """The lowest rating that enters a history. A model on trial gets the same histories as the live one."""
        policy = self.live.policy
        of_model = policy.runtime.model.min_rating if isinstance(policy, ModelPolicy) else None
        return min_rating_in_force(setting, of_model)

    def assign(self, rng: np.random.Generator) -> Assignment:
        if self.trial is None or self.challenger is None:
            return self._to_live
        if rng.random() < self.trial.share:
            return Assignment(self.challenger, self.trial.share, self.trial.key)
        return Assignment(self.live, 1 - self.trial.share, self.trial.key)

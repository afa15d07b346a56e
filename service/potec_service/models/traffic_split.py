"""The policies that a worker serves at one moment, and how the control group and a trial split the requests."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from potec.features.monitoring import FieldMonitor
from potec.likings import min_rating_in_force
from potec.model import EVENTS_METHOD, Model
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.records import DEFAULT_SCENARIO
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
    is_control: bool = False  # It then gets its baseline, and `served` only says what is eligible.


@dataclass(frozen=True)
class TrafficSplit:
    """A reload replaces it whole, so that a decision never mixes two states."""

    live: ServedPolicy
    trial: Trial | None
    challenger: ServedPolicy | None  # the trial's model
    registered_live: str | None  # the registry's live model, which is not `live` if it failed to load
    fault: str | None  # why a model that should be serving is not
    scenario: str = DEFAULT_SCENARIO

    @property
    def policies(self) -> list[ServedPolicy]:
        return [self.live, self.challenger] if self.challenger else [self.live]

    @property
    def reference(self) -> ServedPolicy:
        """It considers every request before the split, so what it expects cannot depend on the request's arm."""
        return self.challenger if self.challenger and self.live.model is None else self.live

    @cached_property
    def text_readers(self) -> list[Model]:
        """The models that have a text model."""
        served = [each.policy.runtime.model for each in self.policies if isinstance(each.policy, ModelPolicy)]
        return [model for model in served if model.text_model is not None]

    @cached_property
    def _to_live(self) -> Assignment:
        return Assignment(self.live)

    @cached_property
    def _control_purpose(self) -> str:
        """Each scenario draws its own group, or its lift would include the effects of the others."""
        return "control group" if self.scenario == DEFAULT_SCENARIO else f"control group of {self.scenario}"

    def min_rating(self, setting: float | None) -> float:
        """The lowest rating that enters a history. A model on trial gets the same histories as the live one."""
        policy = self.live.policy
        of_model = policy.runtime.model.min_rating if isinstance(policy, ModelPolicy) else None
        return min_rating_in_force(setting, of_model)

    def assign(
        self, subject: str | None, has_baseline: bool, control_share: float, rng: np.random.Generator
    ) -> Assignment:
        """The control group is set apart first, and a trial splits the rest."""
        if has_baseline and _lot(subject, self._control_purpose, rng) < control_share:
            return Assignment(self.live, is_control=True)
        if self.trial is None or self.challenger is None:
            return self._to_live
        if self.trial.baseline is None and not has_baseline:
            return Assignment(self.challenger)  # There is nothing to try it against but a uniform choice.
        if _lot(subject, f"trial {self.trial.key}", rng) < self.trial.share:
            return Assignment(self.challenger, self.trial.share, self.trial.key)
        return Assignment(self.live, 1 - self.trial.share, self.trial.key)


def _lot(subject: str | None, purpose: str, rng: np.random.Generator) -> float:
    """Uniform in [0, 1). A subject's is the same on every replica and in every release, and differs by purpose.

    So a share that grows keeps the subjects that it had.
    """
    if subject is None:
        return rng.random()
    digest = hashlib.blake2b(f"{purpose}\0{subject}".encode(), digest_size=6).digest()
    return int.from_bytes(digest) / 2**48

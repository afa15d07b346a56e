"""A model, a version of the catalogue and an amount of exploration: all that fixes a propensity."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from potec.errors import BrokenModelError
from potec.policy.action_index import ActionIndex
from potec.policy.choice import ModelChoice
from potec.policy.first_stage import cluster_logits, first_stages
from potec.policy.runtime import Floats, Runtime
from potec.records import Action, CatalogueChanges, Eligibility, Json

_NONE = np.zeros(0, np.int64)


class ModelPolicy:
    """The service, `predict`, evaluation and replay all decide through this class. Threads may share it."""

    def __init__(self, runtime: Runtime, exploration: float, changes: CatalogueChanges | None = None) -> None:
        """`changes` lead from the catalogue that the model was trained with to the one that it is to serve."""
        self.runtime = runtime
        self.exploration = exploration
        self.action_index = ActionIndex.of_catalogue(runtime, changes or CatalogueChanges())

    def consider(self, context: Json, eligibility: Eligibility | None = None) -> ModelChoice:
        """Its `eligible` may be 0, and then nothing can be drawn."""
        return self._choice(self.runtime.read_context(context), eligibility)

    def consider_all(
        self, contexts: Sequence[Json], eligibilities: Sequence[Eligibility | None]
    ) -> Iterator[ModelChoice]:
        """`consider` for each, in less time. A choice is the same to the last bit, whatever others it comes with."""
        if not contexts:
            return
        shelf, outputs = self.action_index, self.runtime.read_contexts(contexts)
        firsts = []
        if len(shelf) and None in eligibilities:
            firsts = list(first_stages(cluster_logits(shelf, outputs[0], outputs[1], _NONE)))
        for row, (own, eligibility) in enumerate(zip(zip(*outputs, strict=True), eligibilities, strict=True)):
            if firsts and eligibility is None:
                yield ModelChoice(shelf, own, self.exploration, _NONE, firsts[row])
            else:
                yield self._choice(own, eligibility)

    def unknown_ids(self, names: Collection[str]) -> list[str]:
        """Those of the ids that are not in the catalogue."""
        return self.action_index.unknown_ids(names)

    def warm(self) -> None:
        """Fills the caches that a first request would wait for, and refuses a model that cannot decide."""
        try:
            self.unknown_ids([""])
            choice = self.consider({}) if len(self.action_index) else self.consider({}, Eligibility((Action(""),)))
            sound = abs(choice.probabilities_by_index().sum() - 1) < 1e-9
        except Exception as error:  # arrays and graphs that do not fit each other fail in many ways
            raise BrokenModelError(f"The model cannot make a decision ({error!r}). Train again.") from error
        if not sound:
            raise BrokenModelError("The model's probabilities do not add up to 1. Train again.")

    def _choice(self, outputs: Sequence[Floats], eligibility: Eligibility | None) -> ModelChoice:
        if eligibility is None:
            return ModelChoice(self.action_index, outputs, self.exploration, _NONE)
        if eligibility.candidates is None:
            return ModelChoice(
                self.action_index, outputs, self.exploration, self.action_index.places(eligibility.exclude)
            )
        return ModelChoice(self.action_index.offer(*split_candidates(eligibility)), outputs, self.exploration, _NONE)


def split_candidates(eligibility: Eligibility) -> tuple[list[str], list[Action]]:
    """The bare ids and the action records that are not excluded. An id counts once; its last record wins."""
    excluded, candidates = set(eligibility.exclude), eligibility.candidates or ()
    described = {c.action: c for c in candidates if isinstance(c, Action) and c.action not in excluded}
    names = dict.fromkeys(c for c in candidates if isinstance(c, str) and c not in excluded and c not in described)
    return list(names), list(described.values())

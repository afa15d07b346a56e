"""A model, a version of the catalogue and an amount of exploration. Together they fix every propensity."""

import time as clock
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from potec.errors import BrokenModelError
from potec.policy.action_index import ActionIndex
from potec.policy.choice import ModelChoice
from potec.policy.first_stage import FirstStage, cluster_logits, first_stages
from potec.policy.runtime import ContextOutputs, Runtime
from potec.policy.score_terms import ScoreTerms
from potec.records import Action, CatalogueChanges, Eligibility, Json, Log

_NONE_EXCLUDED = np.zeros(0, np.int64)


class ModelPolicy:
    """The service, `predict`, evaluation and replay all decide through this class. Threads may share it."""

    def __init__(self, runtime: Runtime, exploration: float, changes: CatalogueChanges | None = None) -> None:
        """`changes` lead from the catalogue that the model was trained with to the one that it is to serve."""
        self.runtime = runtime
        self.exploration = exploration
        self.action_index = ActionIndex.of_catalogue(runtime, changes or CatalogueChanges())
        self._has_terms = runtime.model.history is not None or runtime.model.age is not None

    def consider(self, context: Json, eligibility: Eligibility | None = None, time: float | None = None) -> ModelChoice:
        """The choice for one request, by default at this moment. If its `eligible` is 0, nothing can be drawn."""
        return self._choice(context, self.runtime.read_context(context), eligibility, time)

    def consider_all(
        self, contexts: Sequence[Json], eligibilities: Sequence[Eligibility | None], times: Sequence[float | None]
    ) -> Iterator[ModelChoice]:
        """`consider` for each, in less time. A choice is the same to the last bit, whatever others it comes with."""
        if not contexts:
            return
        batch = self.runtime.read_contexts(contexts)
        # Requests that may have any action share the work of the first stage. Each of the others does its own.
        unrestricted = [row for row, eligibility in enumerate(eligibilities) if eligibility is None]
        firsts: dict[int, FirstStage] = {}
        if unrestricted and len(self.action_index) and not self._has_terms:
            rows = unrestricted if len(unrestricted) < len(contexts) else slice(None)  # a slice copies nothing
            logits = cluster_logits(self.action_index, batch.cluster_logits[rows], batch.query[rows], _NONE_EXCLUDED)
            firsts = dict(zip(unrestricted, first_stages(logits), strict=True))
        for row, (outputs, eligibility) in enumerate(zip(map(ContextOutputs, *batch), eligibilities, strict=True)):
            yield self._choice(contexts[row], outputs, eligibility, times[row], firsts.get(row))

    def consider_logs(self, logs: Sequence[Log]) -> Iterator[ModelChoice]:
        """The choice for each logged request, at its logged time."""
        contexts = [log.context for log in logs]
        return self.consider_all(contexts, [log.eligibility for log in logs], [log.time for log in logs])

    def unknown_ids(self, names: Collection[str]) -> list[str]:
        """Those of the ids that are not in the catalogue."""
        return self.action_index.unknown_ids(names)

    def warm(self) -> None:
        """Fills the caches that a first request would wait for, and refuses a model that cannot decide."""
        try:
            self.unknown_ids([""])
            # With an empty catalogue, an inline candidate gives the model something to choose.
            eligibility = None if len(self.action_index) else Eligibility((Action(""),))
            total = self.consider({}, eligibility).probabilities_by_index().sum()
        except Exception as error:  # arrays and graphs that do not fit each other fail in many ways
            raise BrokenModelError(f"The model cannot make a decision ({error!r}). Train again.") from error
        if not abs(total - 1) < 1e-9:  # written so that NaN is refused too
            raise BrokenModelError("The model's probabilities do not add up to 1. Train again.")

    def _choice(
        self,
        context: Json,
        outputs: ContextOutputs,
        eligibility: Eligibility | None,
        time: float | None,
        first: FirstStage | None = None,
    ) -> ModelChoice:
        actions = self.action_index
        excluded = _NONE_EXCLUDED
        if eligibility is not None and eligibility.candidates is not None:
            actions = actions.of_candidates(*split_candidates(eligibility))
        elif eligibility is not None:
            excluded = actions.indices(eligibility.exclude)
        terms = None
        if self._has_terms:
            history = self.runtime.history(context)
            outputs = self.runtime.with_history(outputs, history)
            terms = ScoreTerms(actions, history, clock.time() if time is None else time)
        return ModelChoice(actions, outputs, self.exploration, excluded, terms, first)


def split_candidates(eligibility: Eligibility) -> tuple[list[str], list[Action]]:
    """The bare ids and the inline actions that are not excluded. An id counts once, and its last record wins."""
    excluded = set(eligibility.exclude)
    candidates = eligibility.candidates or ()
    inline = {c.action: c for c in candidates if isinstance(c, Action) and c.action not in excluded}
    names = dict.fromkeys(c for c in candidates if isinstance(c, str) and c not in excluded and c not in inline)
    return list(names), list(inline.values())

"""The policy before there is a model: every eligible action is as likely as any other."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from potec.policy.choice import Distribution
from potec.policy.served import split_candidates
from potec.records import Decision, Eligibility, Json


class UniformChoice:
    def __init__(self, actions: Sequence[str], members: Collection[str], excluded: frozenset[str]) -> None:
        self._actions = actions
        self._members = members  # the same actions, for a quick test of membership
        self._excluded = excluded
        self.eligible = len(actions) - len(excluded)

    def draw(self, rng: np.random.Generator) -> Decision:
        """Rejection sampling, unless so many actions are excluded that listing the others is quicker."""
        actions = self._actions if 2 * self.eligible > len(self._actions) else self.distribution().actions
        while (action := actions[int(rng.random() * len(actions))]) in self._excluded:
            pass
        return Decision(action, 1 / self.eligible)

    def decision_for(self, action: str) -> Decision | None:
        return Decision(action, 1 / self.eligible) if action in self._members and action not in self._excluded else None

    def without(self, action: str) -> "UniformChoice":
        return UniformChoice(self._actions, self._members, self._excluded | {action})

    def distribution(self) -> Distribution:
        actions = [action for action in self._actions if action not in self._excluded]
        return Distribution(actions, np.full(len(actions), 1 / len(actions)))


class UniformPolicy:
    def __init__(self, catalogue: Iterable[str]) -> None:
        self._members = dict.fromkeys(catalogue)
        self._actions = list(self._members)

    def consider(
        self, context: Json, eligibility: Eligibility | None = None, time: float | None = None
    ) -> UniformChoice:
        """The choice for one request. Its `eligible` may be 0, and then nothing can be drawn."""
        if eligibility is None or eligibility.candidates is None:
            excluded = frozenset(self._members.keys() & eligibility.exclude if eligibility else ())
            return UniformChoice(self._actions, self._members, excluded)
        names, inline = split_candidates(eligibility)
        eligible = [name for name in names if name in self._members] + [action.action for action in inline]
        return UniformChoice(eligible, set(eligible), frozenset())

    def consider_all(
        self, contexts: Sequence[Json], eligibilities: Sequence[Eligibility | None], times: Sequence[float | None]
    ) -> Iterator[UniformChoice]:
        return map(self.consider, contexts, eligibilities)

    def unknown_ids(self, names: Collection[str]) -> list[str]:
        """Those of the ids that are not in the catalogue."""
        return [name for name in names if name not in self._members]

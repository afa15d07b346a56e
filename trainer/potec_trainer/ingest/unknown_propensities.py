"""Propensities for rows that came without one."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

from potec.errors import InvalidInputError
from potec.filters.matching import matching_actions
from potec.records import Action, Eligibility

MAX_ACTION_COUNT = 10**15
_CACHED_FILTERS = 32


class Choice(NamedTuple):
    """What the logging policy saw and did."""

    context: str  # JSON
    action: str
    eligibility: Eligibility


def eligible_candidates(eligibility: Eligibility) -> list[str]:
    """The ids of the candidates that are not excluded, each once."""
    excluded = set(eligibility.exclude)
    names = dict.fromkeys(each if isinstance(each, str) else each.action for each in eligibility.candidates or ())
    return [name for name in names if name not in excluded]


class TodaysFilters:
    """Applies filters to the catalogue as it is now, which is read only if a row has one."""

    def __init__(self, catalogue: Callable[[], Iterable[Action]]) -> None:
        self._read = catalogue
        self._passing = lru_cache(_CACHED_FILTERS)(self._find_passing)

    def count(self, choice: Choice) -> int:
        """How many actions were eligible. The chosen one was, whatever its features are now."""
        eligibility = choice.eligibility
        assert eligibility.filter is not None
        if eligibility.candidates is None:
            passing = self._passing(eligibility.filter)
            return len(passing) - len(passing.intersection(eligibility.exclude)) + (choice.action not in passing)
        return len(self.candidates(choice))

    def candidates(self, choice: Choice) -> list[str]:
        """`eligible_candidates`, less those that the filter keeps out."""
        text = choice.eligibility.filter
        if text is None:
            return eligible_candidates(choice.eligibility)
        inline = {each.action: each for each in choice.eligibility.candidates or () if isinstance(each, Action)}
        kept = {choice.action, *(action.action for action in matching_actions(text, list(inline.values())))}
        names = eligible_candidates(choice.eligibility)
        return [name for name in names if name in kept or (name not in inline and name in self._passing(text))]

    @cached_property
    def _catalogue(self) -> list[Action]:
        return list(self._read())

    def _find_passing(self, text: str) -> frozenset[str]:
        return frozenset(action.action for action in matching_actions(text, self._catalogue))


def uniform(choices: Iterable[Choice], known: set[str], count: int | None, filters: TodaysFilters) -> Iterator[float]:
    """One over the eligible actions. Without candidates there are `count` actions, or else just the `known` ones."""
    for choice in choices:
        eligibility = choice.eligibility
        if eligibility.filter is not None:
            yield 1 / filters.count(choice)
        elif eligibility.candidates is not None:
            yield 1 / len(eligible_candidates(eligibility))
        elif count is None:
            yield 1 / (len(known) - len(known.intersection(eligibility.exclude)))
        elif (excluded := len(set(eligibility.exclude))) < count <= MAX_ACTION_COUNT:
            yield 1 / (count - excluded)
        else:
            raise InvalidInputError(f"--action-count must be above a row's {excluded:,} exclusions, and at most 10^15.")

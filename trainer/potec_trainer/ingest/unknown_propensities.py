"""Propensities for rows that came without one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from potec.errors import InvalidInputError
from potec.records import Eligibility

MAX_ACTION_COUNT = 10**15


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


def uniform(choices: Iterable[Choice], known: set[str], count: int | None) -> Iterator[float]:
    """One over the eligible actions. Without candidates there are `count` actions, or else just the `known` ones."""
    for _, _, eligibility in choices:
        if eligibility.candidates is not None:
            yield 1 / len(eligible_candidates(eligibility))
        elif count is None:
            yield 1 / (len(known) - len(known.intersection(eligibility.exclude)))
        elif (excluded := len(set(eligibility.exclude))) < count <= MAX_ACTION_COUNT:
            yield 1 / (count - excluded)
        else:
            raise InvalidInputError(f"--action-count must be above a row's {excluded:,} exclusions, and at most 10^15.")

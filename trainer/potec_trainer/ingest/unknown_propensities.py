"""Propensities for rows that came without one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from potec.errors import InvalidInputError
from potec.records import Eligibility

_MAX_ACTIONS = 10**15


class Choice(NamedTuple):
    """What the logger saw and did."""

    context: str  # JSON
    action: str
    eligibility: Eligibility


def offered(eligibility: Eligibility) -> list[str]:
    """The candidates that are not excluded, each once."""
    excluded = set(eligibility.exclude)
    names = dict.fromkeys(c if isinstance(c, str) else c.action for c in eligibility.candidates or ())
    return [name for name in names if name not in excluded]


def uniform(choices: Iterable[Choice], known: set[str], count: int | None) -> Iterator[float]:
    """One over the eligible actions. Without candidates there are `count` actions, or else just the `known` ones."""
    for _, _, eligibility in choices:
        if eligibility.candidates is not None:
            yield 1 / len(offered(eligibility))
        elif count is None:
            yield 1 / (len(known) - len(known.intersection(eligibility.exclude)))
        elif (excluded := len(set(eligibility.exclude))) < count <= _MAX_ACTIONS:
            yield 1 / (count - excluded)
        else:
            raise InvalidInputError(f"--action-count must be above a row's {excluded:,} exclusions, and at most 10^15.")

"""Propensities for rows that came without one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from potec.errors import InvalidInputError
from potec.records import Eligibility, PropensitySource


class Choice(NamedTuple):
    """What the logger saw and did."""

    context: str  # JSON
    action: str
    eligibility: Eligibility | None


class Filler(Protocol):
    mark: PropensitySource

    def propensities(self, choices: Sequence[Choice]) -> list[float]: ...


def offered(eligibility: Eligibility) -> set[str]:
    """The candidates that are not excluded."""
    return {c if isinstance(c, str) else c.action for c in eligibility.candidates or ()}.difference(eligibility.exclude)


class Uniform:
    """One over the number of eligible actions."""

    mark: PropensitySource = "uniform"

    def __init__(self, known: set[str], count: int | None, tell: Callable[[str], None]) -> None:
        """`known` are the actions of the catalogue and of the import. `count` is their number, if the user gave it."""
        self._known, self._count = known, count
        if count is None:
            tell(
                f"Rows without candidates are taken as drawn evenly from the {len(known):,} actions in the catalogue "
                "and these logs. If the logger had another number, give it with --action-count."
            )

    def propensities(self, choices: Sequence[Choice]) -> list[float]:
        return [1 / self._eligible(choice.eligibility or Eligibility()) for choice in choices]

    def _eligible(self, eligibility: Eligibility) -> int:
        if eligibility.candidates is not None:
            return len(offered(eligibility))
        if self._count is None:
            return len(self._known) - len(self._known.intersection(eligibility.exclude))
        if (excluded := len(set(eligibility.exclude))) >= self._count:
            raise InvalidInputError(f"--action-count {self._count} is too low: a row excludes {excluded:,} actions.")
        return self._count - excluded

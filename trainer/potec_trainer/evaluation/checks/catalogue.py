"""Whether the logs are about the actions that the catalogue holds."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from potec.wording import listed, quoted
from potec_trainer.data.dataset import Dataset, Indices

# Shares of the rows. A usable row is one whose action can be served, or has features to learn from.
MIN_USABLE_SHARE = 0.1  # with less, the warning is grave, unless the usable rows are many all the same
MANY_ROWS = 1000
MAX_MISSPELT_SHARE = 0.8  # with more, the warning is grave however many rows are left
MIN_MISSPELT_SHARE, MIN_UNUSABLE_SHARE = 0.01, 0.5  # either is worth a plain warning
EXAMPLES = 3

_SEPARATORS = re.compile(r"[\W_]+")
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_ZERO_FRACTION = re.compile(r"(?<=\d)\.0+$")
_PREFIX = re.compile(r"^(.*[:/]|[^\W\d_]+[\W_]+|[^\W\d_]+(?=\d))")
_SUFFIX = re.compile(r"[\W_][^\W_]+$")


def _folded(action: str) -> str:
    return unicodedata.normalize("NFKC", action).strip().casefold()


def _unpadded(action: str) -> str:
    return _LEADING_ZEROS.sub("", _folded(action))


def _without_prefix(action: str) -> str:
    return _PREFIX.sub("", _unpadded(action))


def _without_suffix(action: str) -> str:
    return _SUFFIX.sub("", _unpadded(action))


class _Spelling(NamedTuple):
    """A way for two ids of one action to differ, with what makes them equal on each side."""

    difference: str
    of_logged: Callable[[str], str]
    of_catalogue: Callable[[str], str]


def _on_both_sides(difference: str, normalised: Callable[[str], str]) -> _Spelling:
    return _Spelling(difference, normalised, normalised)


# The narrowest comes first. An affix is dropped on one side only: "spring-12" and "autumn-12" may well be two actions.
_SPELLINGS = (
    _on_both_sides("surrounding spaces", str.strip),
    _on_both_sides("upper and lower case", lambda action: action.strip().casefold()),
    _on_both_sides("Unicode form", _folded),
    _on_both_sides("leading zeros", _unpadded),
    _on_both_sides("a decimal point", lambda action: _ZERO_FRACTION.sub("", _unpadded(action))),
    _on_both_sides("punctuation", lambda action: _SEPARATORS.sub("", _unpadded(action))),
    _Spelling("a prefix", _without_prefix, _unpadded),
    _Spelling("a prefix", _unpadded, _without_prefix),
    _Spelling("a suffix", _without_suffix, _unpadded),
    _Spelling("a suffix", _unpadded, _without_suffix),
)


class _Lookalike(NamedTuple):
    in_catalogue: str
    difference: str


class Mismatch(NamedTuple):
    warning: str
    grave: bool


def mismatch(data: Dataset) -> Mismatch | None:
    """An action that has left the catalogue but keeps its features is no mismatch, nor is a request's own candidate."""
    actions = data.actions
    row_counts = np.bincount(data.action, minlength=len(actions.ids))
    unknown = (row_counts > 0) & ~actions.has_features
    unknown[: actions.served] = False
    if not actions.served or row_counts[unknown].sum() < MIN_MISSPELT_SHARE * len(data):
        return None

    lookalikes = _lookalikes(data, _commonest_first(row_counts * unknown))
    misspelt = np.isin(data.action, list(lookalikes))
    had_candidates = np.append(data.eligibilities.lists_candidates, False)[data.eligibility]
    unusable = misspelt | (unknown[data.action] & ~had_candidates)
    if misspelt.mean() < MIN_MISSPELT_SHARE and unusable.mean() < MIN_UNUSABLE_SHARE:
        return None

    usable_rows = len(data) - int(unusable.sum())
    too_few = usable_rows < MIN_USABLE_SHARE * len(data) and usable_rows < max(MANY_ROWS, actions.served)
    opening = (
        f"The logs do not match the catalogue: {int(unusable.sum()):,} of {len(data):,} rows name an action that it "
        "does not hold, so they say next to nothing about the actions that can be served."
    )
    if misspelt.mean() >= MIN_MISSPELT_SHARE:
        cause = _misspelling(data, lookalikes, int(misspelt.sum()))
    else:
        cause = _other_ids(data, _commonest_first(np.bincount(data.action[unusable])))
    return Mismatch(f"{opening} {cause}", grave=too_few or bool(misspelt.mean() > MAX_MISSPELT_SHARE))


def _commonest_first(row_counts: Indices) -> list[int]:
    """The actions that have rows."""
    order: list[int] = np.argsort(-row_counts, kind="stable")[: np.count_nonzero(row_counts)].tolist()
    return order


def _lookalikes(data: Dataset, unknown: list[int]) -> dict[int, _Lookalike]:
    """Those of the unknown actions that resemble just one action of the catalogue, in the order given."""
    ids = data.actions.ids
    found: dict[int, _Lookalike] = {}
    for spelling in _SPELLINGS:
        if len(found) == len(unknown):
            break
        by_form: dict[str, str | None] = {"": None}  # None marks a form that is empty or fits several actions.
        for name in ids[: data.actions.served]:
            form = spelling.of_catalogue(name)
            by_form[form] = None if form in by_form else name
        for action in unknown:
            if action not in found and (match := by_form.get(spelling.of_logged(ids[action]))):
                found[action] = _Lookalike(match, spelling.difference)
    return {action: found[action] for action in unknown if action in found}


def _misspelling(data: Dataset, lookalikes: dict[int, _Lookalike], rows: int) -> str:
    differences = list(dict.fromkeys(lookalike.difference for lookalike in lookalikes.values()))
    examples = [
        f"{quoted(data.actions.ids[action])} for {quoted(lookalike.in_catalogue)}"
        for action, lookalike in list(lookalikes.items())[:EXAMPLES]
    ]
    return (
        f"In {rows:,} rows the id differs from one of the catalogue's only in {' or '.join(differences)}: "
        f"the logs have {listed(examples)}. Ids must match exactly, so import the catalogue again with --replace, "
        "spelt as the logs have it, or import the logs in the catalogue's spelling."
    )


def _other_ids(data: Dataset, unknown: list[int]) -> str:
    actions = data.actions
    logged = [quoted(actions.ids[action]) for action in unknown[:EXAMPLES]]
    held = [quoted(name) for name in actions.ids[: min(EXAMPLES, actions.served)]]
    return (
        f"The logs have ids such as {listed(logged)}, and the catalogue such as {listed(held)}. Check that both took "
        "their ids from the same column (--action-column). If those actions are just no longer offered, import them "
        "with their features, and then today's catalogue with --replace."
    )

"""Applies filters to one version of the catalogue. Each policy has one of these."""

import copy
from collections.abc import Collection, Sequence
from itertools import compress

from potec.errors import InvalidInputError
from potec.filters.catalogue_features import CatalogueFeatures, CatalogueSource, Matched, Snapshot
from potec.filters.columns import Columns
from potec.filters.language import MAX_FILTER_BYTES, parse
from potec.filters.matching import Mask, matches
from potec.filters.mistakes import mistakes
from potec.filters.numbering import Numbering
from potec.filters.recent import RecentFilters
from potec.records import Action, Eligibility

MAX_QUICK_ACTIONS = 20_000  # Among so many, a new filter takes about a millisecond.


class VersionFilters:
    def __init__(self, source: CatalogueSource | None, numbering: Numbering, version: int) -> None:
        """Without a source, only candidates that bring their features can be filtered."""
        self._features = None if source is None else CatalogueFeatures(source, numbering)
        self._numbering = numbering
        self._version = version
        self._snapshot: Snapshot | None = None
        self._matched = RecentFilters[Matched](len(numbering) + MAX_FILTER_BYTES)  # All versions share this.
        self._mistakes = RecentFilters[list[str]](2 * MAX_FILTER_BYTES)

    def at(self, version: int) -> "VersionFilters":
        """Those of another version, which build on what has been worked out here."""
        other = copy.copy(self)
        other._version = version
        other._snapshot = None
        other._mistakes = RecentFilters(2 * MAX_FILTER_BYTES)
        return other

    @property
    def named_fields(self) -> Sequence[str] | None:
        """The fields that made the catalogue's features be read, or None if they never were."""
        return self._features.wanted if self._features and self._features.is_in_use else None

    def load(self, paths: Collection[str] = ()) -> Snapshot:
        """Reads the features, or catches up with their changes, unless that has been done."""
        snapshot = self._snapshot
        if snapshot is None or not snapshot.columns.holds(paths):
            if self._features is None:
                raise InvalidInputError(
                    "filter: this model file holds no features of its actions. Give them, as in "
                    "`potec.load(path, actions='actions.jsonl')`; `potec export actions` writes that file."
                )
            snapshot = self._snapshot = self._features.at(self._version, paths)
        return snapshot

    def catch_up(self) -> None:
        """Spares the next filter a query, if filters are in use. It never waits for a read of the whole catalogue."""
        if self._features and self._features.is_in_use and not self._features.is_busy:
            self.load()

    def must_load(self, eligibility: Eligibility) -> bool:
        """Whether its filter has to wait for the catalogue's source."""
        if eligibility.filter is None or not _needs_catalogue(eligibility):
            return False
        return self._snapshot is None or not self._snapshot.columns.holds(parse(eligibility.filter).paths)

    def is_quick(self, eligibility: Eligibility) -> bool:
        """Whether its filter needs neither the source nor a pass over a large catalogue."""
        if eligibility.filter is None:
            return True
        if self.must_load(eligibility):
            return False
        is_small = eligibility.candidates is not None or len(self._numbering) <= MAX_QUICK_ACTIONS
        return is_small or self._matched.get(eligibility.filter) is not None

    def mask(self, text: str) -> Mask:
        """[numbers]: what the filter lets through. It says nothing of an action that is not in this version."""
        matched = self.load(parse(text).paths).match(text, self._matched.get(text))
        self._matched.put(text, matched)
        return matched.mask

    def passing(self, text: str, names: Sequence[str], inline: Sequence[Action]) -> tuple[list[str], list[Action]]:
        """Those of a request's candidates that the filter lets through. The names must be the catalogue's."""
        paths = parse(text).paths
        if names:
            names = list(compress(names, self.load(paths).passes(text, self._numbering.numbers(names)).tolist()))
        if inline:
            inline = list(compress(inline, matches(text, _columns_of(inline, paths)).tolist()))
        return list(names), list(inline)

    def mistakes(self, eligibility: Eligibility) -> list[str]:
        """A sentence for each field of the filter that no action has, or that holds another kind of value."""
        text = eligibility.filter
        if text is None:
            return []
        paths = parse(text).paths
        inline = [each for each in eligibility.candidates or () if isinstance(each, Action)]
        if inline:
            of_catalogue = [self.load(paths).columns] if _needs_catalogue(eligibility) else []
            return mistakes(text, [*of_catalogue, _columns_of(inline, paths)])
        found = self._mistakes.get(text)
        if found is None:
            found = mistakes(text, [self.load(paths).columns]) if _needs_catalogue(eligibility) else []
            if eligibility.candidates != ():
                self._mistakes.put(text, found)
        return found


def _needs_catalogue(eligibility: Eligibility) -> bool:
    return eligibility.candidates is None or any(isinstance(each, str) for each in eligibility.candidates)


def _columns_of(actions: Sequence[Action], paths: Collection[str]) -> Columns:
    return Columns.of((action.features for action in actions), paths)

"""Writes the `EligibilityTable`. Requests often repeat their candidates or exclusions, which are then stored once."""

import hashlib
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.arrays import ranges
from potec.filters.columns import Columns
from potec.filters.language import parse
from potec.filters.matching import matches
from potec.policy.served import split_candidates
from potec.records import Action, Eligibility
from potec_trainer.data.dataset import NEVER_RETIRED, EligibilityTable, grouped
from potec_trainer.data.disk_arrays import ArrayWriter, Documents, DocumentWriter, canonical
from potec_trainer.data.feature_versions import FeatureVersions
from potec_trainer.data.sampling import chunks

# This bounds the memory for recognising repeats. An eligibility takes about as much as 5 inline candidates.
MAX_REMEMBERED = 1_000_000
ELIGIBILITY_SIZE = 5
MAX_PENDING = 100_000  # numbers that wait in lists to be written
TODAY = NEVER_RETIRED - 1  # This version is for a row that names none.


class StoredEligibility(NamedTuple):
    number: int  # its index in the table
    inline: dict[str, int]  # the feature versions that the request brought, by the action's id


class EligibilityWriter:
    def __init__(self, versions: FeatureVersions) -> None:
        self._versions = versions
        self._as_logged = DocumentWriter()
        self._members = ArrayWriter(np.int32)
        self._offsets = ArrayWriter(np.int64)
        self._lists_candidates = ArrayWriter(bool)
        self._filters = ArrayWriter(np.int32)
        self._catalogue_versions = ArrayWriter(np.int32)
        self._filter_index: dict[str, int] = {}
        self._filter_rows = Counter[str]()
        self._pending_filters: list[int] = []
        self._pending_versions: list[int] = []
        self._pending_members: list[int] = []
        self._pending_offsets = [0]
        self._pending_kinds: list[bool] = []
        self._remembered: dict[tuple[bytes, int | None], StoredEligibility] = {}
        self._remembered_size = 0

    def add(self, eligibility: Eligibility, catalogue_version: int | None) -> StoredEligibility:
        if eligibility.filter is not None and eligibility.candidates is None:
            self._filter_rows[eligibility.filter] += 1
        document = canonical(eligibility)
        key = hashlib.blake2b(document, digest_size=16).digest(), catalogue_version
        stored = self._remembered.get(key)
        if stored is None:
            if self._remembered_size > MAX_REMEMBERED:
                self._remembered.clear()
                self._remembered_size = 0
            inline = self._write(eligibility, catalogue_version)
            stored = self._remembered[key] = StoredEligibility(self._as_logged.add(document), inline)
            self._remembered_size += ELIGIBILITY_SIZE + len(inline)
        return stored

    def finish(self, features: Documents) -> tuple[EligibilityTable, Documents]:
        """The table, and each eligibility as it was logged. `features` are those of each feature version."""
        self._flush()
        filters = list(self._filter_index)
        history = None
        common: set[str] = set()
        if filters:
            paths = {path for text in filters for path in parse(text).paths}
            history = self._versions.history(Columns.of(features.each(np.arange(len(features))), paths))
            common = {text for text, _ in self._filter_rows.most_common(history.max_timelines)}
        table = EligibilityTable(
            self._offsets.finish(),
            self._members.finish(),
            self._lists_candidates.finish(),
            self._filters.finish(),
            self._catalogue_versions.finish(),
            filters,
            np.array([text in common for text in filters], bool),
            history,
        )
        if filters:
            table = _without_filtered_members(table, np.array(self._versions.owner, np.int32))
        return table, self._as_logged.finish()

    def _write(self, eligibility: Eligibility, catalogue_version: int | None) -> dict[str, int]:
        versions = self._versions
        if eligibility.candidates is None:
            names = [name for name in dict.fromkeys(eligibility.exclude) if name in versions.action_index]
            with_features: list[Action] = []
        else:
            names, with_features = split_candidates(eligibility)
        inline = {candidate.action: versions.inline(candidate) for candidate in with_features}
        self._pending_members += [versions.at(name, catalogue_version) for name in names]
        self._pending_members += inline.values()
        self._pending_offsets.append(self._members.length + len(self._pending_members))
        self._pending_kinds.append(eligibility.candidates is not None)
        text, known = eligibility.filter, self._filter_index
        self._pending_filters.append(-1 if text is None else known.setdefault(text, len(known)))
        self._pending_versions.append(TODAY if catalogue_version is None else catalogue_version)
        if len(self._pending_members) + len(self._pending_offsets) > MAX_PENDING:
            self._flush()
        return inline

    def _flush(self) -> None:
        self._members.extend(self._pending_members)
        self._offsets.extend(self._pending_offsets)
        self._lists_candidates.extend(self._pending_kinds)
        self._filters.extend(self._pending_filters)
        self._catalogue_versions.extend(self._pending_versions)
        self._pending_members, self._pending_offsets, self._pending_kinds = [], [], []
        self._pending_filters, self._pending_versions = [], []


def _without_filtered_members(table: EligibilityTable, owner: NDArray[np.int32]) -> EligibilityTable:
    """Drops the candidates and the exclusions that their own request's filter kept out."""
    assert table.history is not None
    lengths = np.diff(table.offsets)
    is_kept = np.ones(len(table.members), bool)
    kept_lengths = lengths.copy()
    for index, group in grouped(np.where(lengths > 0, table.filter, -1)):
        for part in chunks(group, max(MAX_PENDING // int(lengths[group].mean()), 1)):
            positions = ranges(table.offsets[part], lengths[part])
            members, text = table.members[positions], table.filters[index]
            # A candidate may have brought features of its own.
            as_listed = matches(text, table.history.columns, members)
            in_catalogue = table.history.passes(text, owner[members], table.version[part].repeat(lengths[part]))
            passes = np.where(table.lists_candidates[part].repeat(lengths[part]), as_listed, in_catalogue)
            is_kept[positions] = passes
            kept_lengths[part] = np.add.reduceat(passes.astype(np.int64), lengths[part].cumsum() - lengths[part])
    kept = ArrayWriter(np.int32)
    for start in range(0, len(is_kept), MAX_PENDING):
        kept.extend(table.members[start : start + MAX_PENDING][is_kept[start : start + MAX_PENDING]])
    return replace(
        table,
        offsets=np.append(0, kept_lengths.cumsum()),
        members=kept.finish(),
        filter=np.where(table.lists_candidates, -1, table.filter),
    )

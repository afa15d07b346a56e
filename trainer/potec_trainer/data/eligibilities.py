"""Writes the `EligibilityTable`. Requests often repeat their candidates or exclusions, which are then stored once."""

import hashlib
from typing import NamedTuple

import numpy as np

from potec.policy.served import split_candidates
from potec.records import Action, Eligibility
from potec_trainer.data.dataset import EligibilityTable
from potec_trainer.data.disk_arrays import ArrayWriter, Documents, DocumentWriter, canonical
from potec_trainer.data.feature_versions import FeatureVersions

# This bounds the memory for recognising repeats. An eligibility takes about as much as 5 inline candidates.
MAX_REMEMBERED = 1_000_000
ELIGIBILITY_SIZE = 5
MAX_PENDING = 100_000  # numbers that wait in lists to be written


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
        self._pending_members: list[int] = []
        self._pending_offsets = [0]
        self._pending_kinds: list[bool] = []
        self._remembered: dict[tuple[bytes, int | None], StoredEligibility] = {}
        self._remembered_size = 0

    def add(self, eligibility: Eligibility, catalogue_version: int | None) -> StoredEligibility:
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

    def finish(self) -> tuple[EligibilityTable, Documents]:
        """The table, and each eligibility as it was logged."""
        self._flush()
        table = EligibilityTable(self._offsets.finish(), self._members.finish(), self._lists_candidates.finish())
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
        if len(self._pending_members) + len(self._pending_offsets) > MAX_PENDING:
            self._flush()
        return inline

    def _flush(self) -> None:
        self._members.extend(self._pending_members)
        self._offsets.extend(self._pending_offsets)
        self._lists_candidates.extend(self._pending_kinds)
        self._pending_members, self._pending_offsets, self._pending_kinds = [], [], []

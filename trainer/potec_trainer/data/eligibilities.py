"""Turns what each request allowed into `EligibilityTable`."""

import hashlib
from typing import NamedTuple

import numpy as np

from potec.policy.served import split_candidates
from potec.records import Action, Eligibility, Log
from potec_trainer.data.dataset import EligibilityTable
from potec_trainer.data.disk_arrays import ArrayWriter, Documents, DocumentWriter, canonical
from potec_trainer.data.feature_versions import Descriptions

REMEMBERED = 1_000_000  # offers and their inline candidates; one that is met again after more is stored again


class Offer(NamedTuple):
    number: int
    inline: dict[str, int]  # the descriptions that the request brought


class OfferWriter:
    def __init__(self, descriptions: Descriptions) -> None:
        self._descriptions = descriptions
        self._requests = DocumentWriter()
        self._members, self._offsets, self._only = ArrayWriter(np.int32), ArrayWriter(np.int64), ArrayWriter(bool)
        self._pending: list[int] = []
        self._ends, self._kinds = [0], list[bool]()
        self._known: dict[tuple[bytes, int | None], Offer] = {}
        self._remembered = 0

    def add(self, log: Log, eligibility: Eligibility) -> Offer:
        request = canonical(eligibility)
        key = hashlib.blake2b(request, digest_size=16).digest(), log.catalogue_version
        if (offer := self._known.get(key)) is None:
            if self._remembered > REMEMBERED:
                self._known, self._remembered = {}, 0
            inline = self._write(eligibility, log.catalogue_version)
            offer = self._known[key] = Offer(self._requests.add(request), inline)
            self._remembered += 5 + len(inline)
        return offer

    def finish(self) -> tuple[EligibilityTable, Documents]:
        """The offers, and each one's eligibility as it was logged."""
        self._flush()
        return EligibilityTable(
            self._offsets.finish(), self._members.finish(), self._only.finish()
        ), self._requests.finish()

    def _write(self, eligibility: Eligibility, version: int | None) -> dict[str, int]:
        descriptions = self._descriptions
        if eligibility.candidates is None:
            names = [name for name in dict.fromkeys(eligibility.exclude) if name in descriptions.number]
            described: list[Action] = []
        else:
            names, described = split_candidates(eligibility)
        inline = {candidate.action: descriptions.inline(candidate) for candidate in described}
        self._pending += [descriptions.at(name, version) for name in names]
        self._pending += inline.values()
        self._ends.append(self._members.length + len(self._pending))
        self._kinds.append(eligibility.candidates is not None)
        if len(self._pending) + len(self._ends) > 100_000:
            self._flush()
        return inline

    def _flush(self) -> None:
        self._members.extend(self._pending)
        self._offsets.extend(self._ends)
        self._only.extend(self._kinds)
        self._pending, self._ends, self._kinds = [], [], []

"""The features of a catalogue that changes, as columns. Nothing is read until a filter asks."""

import threading
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from potec.filters.columns import CHUNK_RECORDS, Columns, Records
from potec.filters.language import MAX_FIELDS
from potec.filters.matching import Mask, matches
from potec.filters.numbering import Numbering
from potec.records import Action, CatalogueChanges

# Fields that no filter has named yet are held too, since reading one later means reading the whole catalogue again.
MAX_SPARE_CELLS = 16_000_000  # actions * such fields. A cell takes 9 bytes.
MAX_SPARE_FIELDS = 128
MAX_WANTED_FIELDS = 2 * MAX_FIELDS
MIN_COMPACTED_RECORDS = 10_000
_BLANK_RECORD = 0


class CatalogueSource(Protocol):
    """Where the versions of a catalogue are read from."""

    def read(self, version: int) -> Iterable[Action]: ...

    def changes(self, since: int, until: int) -> CatalogueChanges: ...


@dataclass(frozen=True)
class FixedCatalogue:
    """A catalogue that has one version. It must be possible to go through `actions` more than once."""

    actions: Iterable[Action]

    def read(self, version: int) -> Iterable[Action]:
        return self.actions

    def changes(self, since: int, until: int) -> CatalogueChanges:
        return CatalogueChanges()


@dataclass(frozen=True, slots=True)
class Matched:
    """What a filter let through at one version, from which that of another version follows cheaply."""

    mask: Mask  # [numbers]
    records: int  # how many the columns had
    generation: object


@dataclass(frozen=True)
class Snapshot:
    """The features at one version. A change adds a record to the columns, and points the action at it."""

    version: int
    columns: Columns
    record_of: NDArray[np.int32]  # [numbers]
    generation: object  # Two snapshots share it if the columns of one extend those of the other.

    def passes(self, text: str, numbers: Records) -> Mask:
        return matches(text, self.columns, self.record_of[numbers])

    def match(self, text: str, earlier: Matched | None) -> Matched:
        """Given what the filter let through earlier, it is evaluated only for the actions that have changed since."""
        if earlier is None or not self._follows(earlier):
            mask = matches(text, self.columns).take(self.record_of)
        else:
            mask = np.concatenate([earlier.mask, np.zeros(len(self.record_of) - len(earlier.mask), bool)])
            changed = (self.record_of >= earlier.records).nonzero()[0]
            mask[changed] = self.passes(text, changed)
        return Matched(mask, self.columns.length, self.generation)

    def _follows(self, earlier: Matched) -> bool:
        is_no_shorter = earlier.records <= self.columns.length and len(earlier.mask) <= len(self.record_of)
        return earlier.generation is self.generation and is_no_shorter


class CatalogueFeatures:
    """All the policies that follow one catalogue with one model share this. So may threads."""

    def __init__(self, source: CatalogueSource, numbering: Numbering) -> None:
        self._source = source
        self._numbering = numbering
        self._lock = threading.Lock()
        self._latest: Snapshot | None = None
        self.wanted: tuple[str, ...] = ()  # the fields that filters have named, the latest last

    @property
    def is_in_use(self) -> bool:
        return self._latest is not None

    @property
    def is_busy(self) -> bool:
        return self._lock.locked()

    def at(self, version: int, paths: Collection[str]) -> Snapshot:
        """A snapshot that holds these fields. Every action of that version must have been numbered."""
        with self._lock:
            snapshot = self._latest
            if snapshot is not None and snapshot.version != version:
                snapshot = self._stepped(snapshot, version)
            if snapshot is None or not snapshot.columns.holds(paths):
                self.wanted = tuple(dict.fromkeys([*paths, *reversed(self.wanted)]))[:MAX_WANTED_FIELDS][::-1]
                snapshot = self._read(version)
            self._latest = snapshot
            return snapshot

    def _read(self, version: int) -> Snapshot:
        spare_fields = min(MAX_SPARE_CELLS // max(len(self._numbering), 1), MAX_SPARE_FIELDS)
        columns = Columns(frozenset(self.wanted), spare_fields).extended([{}])
        empty = Snapshot(version, columns, np.zeros(0, np.int32), object())
        return self._with(empty, version, iter(self._source.read(version)))

    def _stepped(self, snapshot: Snapshot, version: int) -> Snapshot:
        changes = self._source.changes(snapshot.version, version)
        snapshot = self._with(snapshot, version, iter(changes.put))
        if snapshot.columns.length < 2 * len(snapshot.record_of) + MIN_COMPACTED_RECORDS:
            return snapshot
        # Most records are outdated by now. Dropping them costs about as much as adding them did.
        columns = snapshot.columns.take(np.append(_BLANK_RECORD, snapshot.record_of))
        return Snapshot(version, columns, np.arange(1, columns.length, dtype=np.int32), object())

    def _with(self, snapshot: Snapshot, version: int, actions: Iterator[Action]) -> Snapshot:
        """A removed action keeps its last record. It is for the policy to know that the action is gone."""
        columns = snapshot.columns
        record_of = np.full(len(self._numbering), _BLANK_RECORD, np.int32)
        record_of[: len(snapshot.record_of)] = snapshot.record_of
        while chunk := list(islice(actions, CHUNK_RECORDS)):
            numbers = self._numbering.numbers(action.action for action in chunk)
            known = numbers >= 0
            record_of[numbers[known]] = columns.length + known.nonzero()[0]
            columns = columns.extended(action.features for action in chunk)
        return Snapshot(version, columns, record_of, snapshot.generation)

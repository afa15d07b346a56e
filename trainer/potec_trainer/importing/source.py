"""Where rows come from, and how a source tells its new rows from those that were imported before."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from potec.store import imports
from potec.store.database import Database
from potec_trainer.files.reading import read_records
from potec_trainer.files.rows import Description, Kind, ReadOptions, Row
from potec_trainer.importing import fingerprint

Memory = tuple[str, Any]  # a source's identity, and what to remember of it


@dataclass(frozen=True, slots=True)
class Recognition:
    stored: bytearray  # a byte for each row, 1 if an earlier import is known to have stored it
    ids: Callable[[Sequence[int]], list[str]]  # for the rows at these places, should they have none of their own
    memory: Memory | None


class Source(Protocol):
    description: Description

    def rows(self, db: Database) -> Iterator[Row]: ...

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Memory]) -> Recognition:
        """Called after the last row. `pending` has the memories of the sources before it in the same import."""


class FileSource:
    """A path, or "-" for standard input."""

    def __init__(self, path: str | Path, kind: Kind, options: ReadOptions | None = None) -> None:
        self._path, self._kind, self._options = path, kind, options
        self.description = Description(str(path))

    def rows(self, db: Database) -> Iterator[Row]:
        reading = read_records(self._path, self._kind, self._options)
        self.description = reading.description
        return iter(reading)

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Memory]) -> Recognition:
        identities = {self._identity(head) for head in fingerprint.possible_heads(hashes, good)}
        earlier = imports.memories(db, identities) + [memory for identity, memory in pending if identity in identities]
        stored = fingerprint.stored_before(hashes, earlier)
        after = bytearray(map(operator.or_, stored, good)) if 1 in stored else good
        runs = fingerprint.take(hashes, after)
        memory = None if after == stored else (self._identity(fingerprint.head(runs)), runs)
        # Ids that rise with the rows keep the database's index of them cheap to grow.
        pattern = f"{fingerprint.digest(hashes)}-%08d"
        return Recognition(stored, lambda places: [pattern % place for place in places], memory)

    def _identity(self, head: str) -> str:
        return f"{self._kind} file {head}"

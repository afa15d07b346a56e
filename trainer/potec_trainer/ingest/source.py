"""Where rows come from, and how a source tells its new rows from those that were imported before."""

import operator
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from potec.store import imports
from potec.store.database import Database
from potec_trainer.ingest import fingerprint
from potec_trainer.ingest.formats.reading import read_records
from potec_trainer.ingest.formats.rows import Kind, ReadOptions, ReadReport, Row
from potec_trainer.ingest.formats.tabular.partitions import DataFile, Partition

Memory = tuple[str, Any]  # a source's identity, and what to remember of it


@dataclass(frozen=True, slots=True)
class Recognition:
    stored: bytearray  # a byte for each row, 1 if an earlier import is known to have stored it
    ids: Callable[[Sequence[int]], list[str]]  # for the rows at these places, should they have none of their own
    memory: Memory | None
    partition_at: Callable[[int], str] | None = None  # of the row at a place, since a row's bytes leave it out


class Source(Protocol):
    report: ReadReport

    def rows(self, db: Database) -> Iterator[Row]: ...

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Memory]) -> Recognition:
        """Called after the last row. `pending` has the memories of the sources before it in the same import."""


class FileSource:
    """A file, a folder of Parquet files, or "-" for standard input."""

    def __init__(self, path: str | Path, kind: Kind, options: ReadOptions | None = None) -> None:
        self._path, self._kind, self._options = path, kind, options
        self.report = ReadReport(str(path))

    def rows(self, db: Database) -> Iterator[Row]:
        self._reading = read_records(self._path, self._kind, self._options)
        self.report = self._reading.report
        return iter(self._reading)

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Memory]) -> Recognition:
        files = self._reading.files
        if len(files) > 1:
            return self._recognise_folder(db, files, hashes, good, pending)
        mark = _mark(files[0].partition) if files else ""
        stored, claim = self._stored(db, hashes, fingerprint.possible_heads(hashes, good), mark, pending)
        after = bytearray(map(operator.or_, stored, good)) if 1 in stored else good
        runs = fingerprint.take(hashes, after)
        memory = claim if after == stored else (fingerprint.identity(self._kind, fingerprint.head(runs) + mark), runs)
        pattern = _id_pattern(hashes, mark)
        partition_at = (lambda place: mark) if mark else None
        return Recognition(stored, lambda places: [pattern % place for place in places], memory, partition_at)

    def _recognise_folder(
        self, db: Database, files: list[DataFile], hashes: bytearray, good: bytearray, pending: Sequence[Memory]
    ) -> Recognition:
        """Each file's rows get the ids that they would have on their own, so new files may turn up anywhere."""
        stored = bytearray()
        starts: list[int] = []
        patterns: list[str] = []
        marks = [_mark(file.partition) for file in files]
        copies: Counter[str] = Counter()
        pending = list(pending)
        for file, mark in zip(files, marks, strict=True):
            start, end = len(stored), len(stored) + file.rows
            own_hashes = hashes[start * fingerprint.HASH_BYTES : end * fingerprint.HASH_BYTES]
            pattern = _id_pattern(own_hashes, mark)
            copies[pattern] += 1
            if copies[pattern] > 1:  # small files of one table may be equal, and still be different decisions
                pattern = _id_pattern(own_hashes, f"{mark}-copy{copies[pattern]}")
                stored += bytes(file.rows)
            else:
                first_good = max(start, good.find(1, start, end))
                heads = fingerprint.possible_heads(own_hashes, good[start : min(first_good + 1, end)])
                own_stored, claim = self._stored(db, own_hashes, heads, mark, pending)
                stored += own_stored
                pending += [claim] if claim else []
            starts.append(start)
            patterns.append(pattern)

        def id_at(place: int) -> str:
            index = bisect_right(starts, place) - 1
            return patterns[index] % (place - starts[index])

        def partition_at(place: int) -> str:
            return marks[bisect_right(starts, place) - 1]

        return Recognition(stored, lambda places: list(map(id_at, places)), None, partition_at if any(marks) else None)

    def _stored(
        self, db: Database, hashes: bytearray, heads: set[str], mark: str, pending: Sequence[Memory]
    ) -> tuple[bytearray, Memory | None]:
        """Which of a file's rows are stored.

        A file may have been imported without its partition: from elsewhere, or by the first release. Of equal files in
        several partitions only one can be that file, so the first to match claims it, in the memory that is returned.
        """
        stored = fingerprint.stored_before(hashes, self._memories(db, [head + mark for head in heads], pending))
        if not mark or 1 in stored:
            return stored, None
        unpartitioned = fingerprint.stored_before(hashes, self._memories(db, heads, pending))
        if 1 not in unpartitioned:
            return stored, None
        claim_key = f"{fingerprint.digest(hashes)} claimed"
        if claimants := self._memories(db, [claim_key], pending):
            return unpartitioned if mark in claimants else stored, None
        return unpartitioned, (fingerprint.identity(self._kind, claim_key), mark)

    def _memories(self, db: Database, keys: Iterable[str], pending: Sequence[Memory]) -> list[Any]:
        identities = {fingerprint.identity(self._kind, key) for key in keys}
        return imports.bookmarks(db, identities) + [memory for identity, memory in pending if identity in identities]


def _mark(partition: Partition) -> str:
    """Equal rows in two partitions are different records, so the partition is part of a file's identity."""
    return f"-{fingerprint.digest(repr(sorted(partition.items())).encode())}" if partition else ""


def _id_pattern(hashes: bytearray, mark: str) -> str:
    """Ids that rise with the rows keep the database's index of them cheap to grow."""
    return f"{fingerprint.digest(hashes)}{mark}-%08d"

"""Where rows come from, and how a source tells its new rows from those that were imported before."""

import operator
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, Protocol

from potec.store import imports
from potec.store.database import Database
from potec_trainer.ingest import fingerprint
from potec_trainer.ingest.fingerprint import HASH_BYTES
from potec_trainer.ingest.formats.options import NO_FLAGS, ReadOptions
from potec_trainer.ingest.formats.reading import read_records
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import Kind, Row
from potec_trainer.ingest.formats.tabular.partitions import DataFile, Partition

# A source's identity, and what the database keeps under it: a file's fingerprint, or a query's cursor.
Bookmark = tuple[str, Any]


@dataclass(frozen=True, slots=True)
class Recognition:
    """What a source knows of its rows from earlier imports."""

    stored: bytearray  # a byte for each row, which is 1 if an earlier import is known to have stored it
    generate_ids: Callable[[Sequence[int]], list[str]]  # for the rows at these indexes, should they have none
    bookmark: Bookmark | None  # to be saved when the import ends
    partition_at: Callable[[int], str] | None = None  # a row's partition suffix, which its raw bytes leave out


class Source(Protocol):
    report: ReadReport

    def rows(self, db: Database) -> Iterator[Row]: ...

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Bookmark]) -> Recognition:
        """Called after the last row. `pending` has the bookmarks of the sources before it in the same import."""


class FileSource:
    """A file, a folder of Parquet files, or "-" for standard input."""

    def __init__(self, path: str | Path, kind: Kind, options: ReadOptions = NO_FLAGS) -> None:
        self._path = path
        self._kind = kind
        self._options = options
        self.report = ReadReport(str(path))

    def rows(self, db: Database) -> Iterator[Row]:
        self._reading = read_records(self._path, self._kind, self._options)
        self.report = self._reading.report
        return iter(self._reading)

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Bookmark]) -> Recognition:
        files = self._reading.files
        if len(files) > 1:
            return self._recognise_folder(db, files, hashes, good, pending)
        suffix = _partition_suffix(files[0].partition) if files else ""
        stored, bookmark = self._stored(db, hashes, fingerprint.possible_heads(hashes, good), suffix, pending)
        stored_after = bytearray(map(operator.or_, stored, good)) if 1 in stored else good
        if stored_after != stored:
            runs = fingerprint.compute(hashes, stored_after)
            bookmark = fingerprint.identity(self._kind, fingerprint.head(runs) + suffix), runs
        pattern = _id_pattern(hashes, suffix)
        partition_at = (lambda index: suffix) if suffix else None
        return Recognition(stored, lambda indexes: [pattern % index for index in indexes], bookmark, partition_at)

    def _recognise_folder(
        self, db: Database, files: list[DataFile], hashes: bytearray, good: bytearray, pending: Sequence[Bookmark]
    ) -> Recognition:
        """Each file's rows get the ids that they would have on their own, so new files may turn up anywhere."""
        stored = bytearray()
        starts = list(accumulate((file.rows for file in files), initial=0))
        suffixes = [_partition_suffix(file.partition) for file in files]
        patterns: list[str] = []
        copies: Counter[str] = Counter()
        pending = list(pending)
        for (start, end), suffix in zip(pairwise(starts), suffixes, strict=True):
            own_hashes = hashes[start * HASH_BYTES : end * HASH_BYTES]
            pattern = _id_pattern(own_hashes, suffix)
            copies[pattern] += 1
            if copies[pattern] > 1:  # Small files of one table may be equal, and still hold different decisions.
                pattern = _id_pattern(own_hashes, f"{suffix}-copy{copies[pattern]}")
                stored += bytes(end - start)
            else:
                first_good = max(start, good.find(1, start, end))
                heads = fingerprint.possible_heads(own_hashes, good[start : min(first_good + 1, end)])
                own_stored, claim = self._stored(db, own_hashes, heads, suffix, pending)
                stored += own_stored
                pending += [claim] if claim else []
            patterns.append(pattern)

        def id_at(index: int) -> str:
            file = bisect_right(starts, index) - 1
            return patterns[file] % (index - starts[file])

        def partition_at(index: int) -> str:
            return suffixes[bisect_right(starts, index) - 1]

        return Recognition(stored, lambda rows: list(map(id_at, rows)), None, partition_at if any(suffixes) else None)

    def _stored(
        self, db: Database, hashes: bytearray, heads: set[str], suffix: str, pending: Sequence[Bookmark]
    ) -> tuple[bytearray, Bookmark | None]:
        """Which of a file's rows are stored.

        A file may have been imported without its partition: from elsewhere, or by the first release. Of equal files in
        several partitions only one can be that file, so the first to match claims it, in the bookmark that is returned.
        """
        stored = fingerprint.stored_before(hashes, self._bookmarks(db, [head + suffix for head in heads], pending))
        if not suffix or 1 in stored:
            return stored, None
        unpartitioned = fingerprint.stored_before(hashes, self._bookmarks(db, heads, pending))
        if 1 not in unpartitioned:
            return stored, None
        claim_key = f"{fingerprint.digest(hashes)} claimed"
        if claimants := self._bookmarks(db, [claim_key], pending):
            return unpartitioned if suffix in claimants else stored, None
        return unpartitioned, (fingerprint.identity(self._kind, claim_key), suffix)

    def _bookmarks(self, db: Database, keys: Iterable[str], pending: Sequence[Bookmark]) -> list[Any]:
        identities = {fingerprint.identity(self._kind, key) for key in keys}
        return imports.bookmarks(db, identities) + [value for identity, value in pending if identity in identities]


def _partition_suffix(partition: Partition) -> str:
    """Equal rows in two partitions are different records, so the partition is part of a file's identity and ids."""
    return f"-{fingerprint.digest(repr(sorted(partition.items())).encode())}" if partition else ""


def _id_pattern(hashes: bytearray, suffix: str) -> str:
    """Ids that rise with the rows keep the database's index of them cheap to grow."""
    return f"{fingerprint.digest(hashes)}{suffix}-%08d"

"""The first half of an import: every row is checked, and the good ones are spooled to a temporary file."""

import marshal
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from typing import IO, Any, cast

from potec.checking import FieldError, check_reward
from potec.errors import PotecError
from potec.records import Json
from potec.store import bulk
from potec.store.database import Database
from potec_trainer.ingest.fingerprint import HASH_BYTES
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, Row
from potec_trainer.ingest.rejects import Rejects
from potec_trainer.ingest.source import Source

# A checked row, as values in an order that its Checker sets. It is a plain tuple, since the spool is written
# with marshal, which takes no instances of classes.
CheckedRow = tuple[Any, ...]
StagedChunk = tuple[list[int], list[CheckedRow]]  # some rows' indexes in their source, and those rows
MAX_SHOWN_RECORDS = 3
MAX_NAMED_SOURCES = 3
MAX_NAMED_FIELDS = 10


@dataclass(frozen=True, slots=True)
class ImportOptions:
    skip_invalid: bool = False
    rejected: Path | None = None  # where the bad rows go
    dry_run: bool = False
    tell: Callable[[str], None] = lambda message: None
    progress: Callable[[str, int], None] = lambda step, rows: None


@dataclass(slots=True)
class Counts:
    imported: int = 0
    duplicates: int = 0
    conflicts: int = 0  # of the duplicates, those that differ from the row that holds their id
    rejected: int = 0
    number: int | None = None  # by which the import can be undone; None if it changed nothing
    all_skipped: list[str] = field(default_factory=list)  # the sources that have rows, but no usable one
    sample: list[Json] = field(default_factory=list)  # the first good records, as they were read


class Checker:
    """Checks one kind of record."""

    fields: frozenset[str]

    def __init__(self) -> None:
        self.unknown_fields: set[str] = set()
        self.report = ReadReport("")  # of the source whose rows are being checked

    def check(self, record: Json) -> CheckedRow:
        """Raises FieldError for a bad row."""
        raise NotImplementedError

    def identities(self, rows: list[Row]) -> list[bytes]:
        """What each row is known by when it comes again."""
        return [raw for _, raw, _ in rows]

    def check_chunk(self, rows: list[CheckedRow]) -> dict[int, BadRow]:
        """Gives the faults that only the database can show, by the rows' indexes."""
        return {}

    def check_input(self, first_bad_rows: str) -> None:
        """Raises if the input as a whole is of no use."""

    def remedy(self) -> str | None:
        """What to do about the bad rows, where skipping them would mislead."""
        return None

    def reward_of(self, record: Json) -> Any:
        """The reward, which is minus the value in a column of costs."""
        reward = record.get("reward")
        if self.report.reward_is_cost and reward is not None:
            return 0.0 - check_reward(reward)  # Unlike the unary minus, this never gives -0.0.
        return reward

    def note_unknown_fields(self, record: Json) -> None:
        if len(self.unknown_fields) < MAX_NAMED_FIELDS and not self.fields.issuperset(record):
            self.unknown_fields.update(name for name in record if name not in self.fields and not name.startswith("_"))


@dataclass(slots=True)
class StagedSource:
    """One source's checked rows. All the sources of an import share the spool."""

    source: Source
    spool: IO[bytes]
    spans: list[tuple[int, int]] = field(default_factory=list)  # each chunk's offset and length in the spool
    hashes: bytearray = field(default_factory=bytearray)  # HASH_BYTES for each row, good or bad
    good: bytearray = field(default_factory=bytearray)  # a byte for each row, which is 1 if the row is good
    # Expected bad rows, such as guests' events. They count as good, since each gap would lengthen the fingerprint.
    passed_over: int = 0

    @property
    def usable_rows(self) -> int:
        return self.good.count(1) - self.passed_over

    def append(self, chunk: StagedChunk) -> None:
        self.spans.append(self._write(chunk))

    def chunks(self) -> Iterator[StagedChunk]:
        return map(self._read, self.spans)

    def rewrite(self, change: Callable[[CheckedRow], CheckedRow]) -> None:
        """Changes every row. Until it returns, `chunks` gives the rows as they were."""
        self.spans = [self._write((indexes, list(map(change, rows)))) for indexes, rows in self.chunks()]

    def reorder(self, order_of: Callable[[list[CheckedRow]], list[int]], chunks_at_once: int) -> None:
        """Reorders the rows within each run of so many chunks. Every row keeps its index in the source."""
        spans = []
        for start in range(0, len(self.spans), chunks_at_once):
            indexes: list[int] = []
            rows: list[CheckedRow] = []
            for chunk_indexes, chunk_rows in map(self._read, self.spans[start : start + chunks_at_once]):
                indexes += chunk_indexes
                rows += chunk_rows
            for places in bulk.chunks(order_of(rows)):
                spans.append(self._write(([indexes[place] for place in places], [rows[place] for place in places])))
        self.spans = spans

    def _read(self, span: tuple[int, int]) -> StagedChunk:
        offset, length = span
        self.spool.seek(offset)
        return cast(StagedChunk, marshal.loads(self.spool.read(length)))

    def _write(self, chunk: StagedChunk) -> tuple[int, int]:
        try:
            offset = self.spool.seek(0, os.SEEK_END)
            length = self.spool.write(marshal.dumps(chunk))
            self.spool.flush()
        except OSError as error:
            raise PotecError(
                f"Nothing was stored, because the rows cannot be set aside in {tempfile.gettempdir()} "
                f"({error.strerror}). Set TMPDIR to a folder with room for the uncompressed input."
            ) from None
        return offset, length


@contextmanager
def stage(
    db: Database, sources: Sequence[Source], checker: Checker, options: ImportOptions
) -> Iterator[tuple[list[StagedSource], Counts]]:
    """Raises for bad rows, unless they are to be skipped. Then they are in their file before anything is stored."""
    with tempfile.TemporaryFile() as spool, closing(Rejects(options.skip_invalid)) as rejects:
        parts = [StagedSource(source, spool) for source in sources]
        counts = Counts()
        for part in parts:
            if not rejects.should_stop:
                _stage_source(db, part, checker, rejects, counts, options)
        checker.check_input(rejects.listed(1))
        rejects.refuse_unless_skipping(checker.remedy())
        if unknown := sorted(checker.unknown_fields)[:MAX_NAMED_FIELDS]:
            options.tell(f"Left out, as no such record has them: {', '.join(map(repr, unknown))}.")
        if rejects.count:
            options.tell(f"Bad rows:{rejects.listed()}")
            if not options.dry_run:
                options.tell(f"They are in {rejects.save(options.rejected, _file_stem(sources))}.")
            if remedy := checker.remedy():
                options.tell(f"Warning: {remedy}")
        counts.rejected = rejects.count + sum(part.passed_over for part in parts)
        for part in parts:
            report = part.source.report
            if not part.good and not report.skipped.total():
                options.tell(f"Warning: {report.name} is empty: it holds no row.")
            elif not part.usable_rows:
                counts.all_skipped.append(report.name)
                part.good = bytearray(len(part.good))  # Nothing is stored, so the file must not count as imported.
                part.passed_over = 0
        yield parts, counts


def source_names(parts: Sequence[StagedSource]) -> str:
    names = [part.source.report.name for part in parts[:MAX_NAMED_SOURCES]]
    rest = f" and {len(parts) - len(names):,} more" if len(parts) > len(names) else ""
    return ", ".join(name if name.isprintable() else repr(name) for name in names) + rest


def _stage_source(
    db: Database, part: StagedSource, checker: Checker, rejects: Rejects, counts: Counts, options: ImportOptions
) -> None:
    try:
        for rows in bulk.chunks(part.source.rows(db), lambda row: len(row[1])):
            checker.report = part.source.report
            checked, faults = _check(rows, checker)
            start = len(part.good)
            part.hashes += b"".join([blake2b(raw, digest_size=HASH_BYTES).digest() for raw in checker.identities(rows)])
            part.good += b"\x01" * len(rows)
            for index in sorted(faults):
                if faults[index].is_expected:
                    part.passed_over += 1
                else:
                    part.good[start + index] = 0
                    rejects.add(part.source.report, rows[index], faults[index])
            kept = [index for index in range(len(rows)) if index not in faults]
            part.append(([start + index for index in kept], checked))
            for index in kept[: MAX_SHOWN_RECORDS - len(counts.sample)]:
                record = cast(Json, rows[index][2])
                is_cost = checker.report.reward_is_cost
                counts.sample.append(record | {"reward": checker.reward_of(record)} if is_cost else record)
            options.progress("Read", len(part.good))
            if rejects.should_stop:
                break
    finally:
        if part.source.report.format:  # How the source was read also helps to explain an error.
            options.tell(str(part.source.report))


def _check(rows: list[Row], checker: Checker) -> tuple[list[CheckedRow], dict[int, BadRow]]:
    """The good rows, and the others' faults by their indexes."""
    checked = []
    faults = {}
    for index, (_, _, record) in enumerate(rows):
        if isinstance(record, BadRow):
            faults[index] = record
            continue
        try:
            checked.append(checker.check(record))
        except FieldError as error:
            faults[index] = BadRow.of(error)
    if chunk_faults := checker.check_chunk(checked):
        index_in_rows = [index for index in range(len(rows)) if index not in faults]
        faults |= {index_in_rows[index]: fault for index, fault in chunk_faults.items()}
        checked = [row for index, row in enumerate(checked) if index not in chunk_faults]
    return checked, faults


def _file_stem(sources: Sequence[Source]) -> str:
    """The file of rejected rows is named after the input, if that is one file."""
    path = Path(sources[0].report.name)
    stem = path.name.partition(".")[0]
    return stem if stem and len(sources) == 1 and path.is_file() else "import"

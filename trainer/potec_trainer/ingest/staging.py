"""The first half of an import: every row is checked, and the good ones wait in a temporary file."""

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
from potec_trainer.ingest.formats.rows import BadRow, ReadReport, Row
from potec_trainer.ingest.rejects import Rejects
from potec_trainer.ingest.source import Source

Checked = tuple[Any, ...]  # a row as plain values, in an order that each kind of record sets
Piece = tuple[list[int], list[Checked]]  # the rows' places in their source, and the rows
_SAMPLE_ROWS = 3
MAX_NAMED_SOURCES = 3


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
        self.unknown: set[str] = set()
        self.source = ReadReport("")  # of the rows that are being checked

    def check(self, record: Json) -> Checked:
        """Raises FieldError."""
        raise NotImplementedError

    def check_together(self, rows: list[Checked]) -> dict[int, BadRow]:
        """Faults that only the database can show, by the rows' indexes."""
        return {}

    def conclude(self, listed: str) -> None:
        """Raises if the input as a whole is of no use. `listed` names its first bad rows."""

    def remedy(self) -> str | None:
        """What to do about the bad rows, where skipping them would mislead."""
        return None

    def reward_in(self, record: Json) -> Any:
        """The reward, which is minus the value in a column of costs."""
        reward = record.get("reward")
        if self.source.reward_is_cost and reward is not None:
            return 0.0 - check_reward(reward)  # unlike the unary minus, this never gives -0.0
        return reward

    def note_unknown(self, record: Json) -> None:
        if len(self.unknown) < 10 and not self.fields.issuperset(record):
            self.unknown.update(name for name in record if name not in self.fields and not name.startswith("_"))


@dataclass(slots=True)
class Staged:
    """One source's rows. All the sources of an import share the file."""

    source: Source
    spool: IO[bytes]
    spans: list[tuple[int, int]] = field(default_factory=list)
    hashes: bytearray = field(default_factory=bytearray)
    good: bytearray = field(default_factory=bytearray)  # a byte for each row, good or bad

    def keep(self, piece: Piece) -> None:
        self.spans.append(self._write(piece))

    def pieces(self) -> Iterator[Piece]:
        for offset, length in self.spans:
            self.spool.seek(offset)
            yield marshal.loads(self.spool.read(length))

    def rewrite(self, change: Callable[[Checked], Checked]) -> None:
        """Until it returns, `pieces` gives the rows as they were."""
        self.spans = [self._write((places, list(map(change, rows)))) for places, rows in self.pieces()]

    def _write(self, piece: Piece) -> tuple[int, int]:
        try:
            span = self.spool.seek(0, os.SEEK_END), self.spool.write(marshal.dumps(piece))
            self.spool.flush()
        except OSError as error:
            raise PotecError(
                f"Nothing was stored, because the rows cannot be set aside in {tempfile.gettempdir()} "
                f"({error.strerror}). Set TMPDIR to a folder with room for the uncompressed input."
            ) from None
        return span


@contextmanager
def staged(
    db: Database, sources: Sequence[Source], checker: Checker, options: ImportOptions
) -> Iterator[tuple[list[Staged], Counts]]:
    """Raises for bad rows unless they are to be skipped, and then they are in their file before anything is stored."""
    with tempfile.TemporaryFile() as spool, closing(Rejects(options.skip_invalid)) as rejects:
        parts, counts = [Staged(source, spool) for source in sources], Counts()
        for part in parts:
            if not rejects.enough:
                _stage(db, part, checker, rejects, counts, options)
        checker.conclude(rejects.listed(1))
        rejects.refuse_unless_skipping(checker.remedy())
        if checker.unknown:
            options.tell(f"Left out, as no such record has them: {', '.join(map(repr, sorted(checker.unknown)[:10]))}.")
        if rejects.count:
            options.tell(f"Bad rows:{rejects.listed()}")
            if not options.dry_run:
                options.tell(f"They are in {rejects.save(options.rejected, _stem(sources))}.")
            if remedy := checker.remedy():
                options.tell(f"Warning: {remedy}")
        counts.rejected = rejects.count
        _account_for_unused(parts, counts, options)
        yield parts, counts


def source_names(parts: Sequence[Staged]) -> str:
    names = [part.source.report.name for part in parts[:MAX_NAMED_SOURCES]]
    rest = f" and {len(parts) - len(names):,} more" if len(parts) > len(names) else ""
    return ", ".join(name if name.isprintable() else repr(name) for name in names) + rest


def _account_for_unused(parts: list[Staged], counts: Counts, options: ImportOptions) -> None:
    for part in parts:
        report = part.source.report
        if 1 in part.good:
            continue
        if part.good or report.skipped.total():
            counts.all_skipped.append(report.name)
        else:
            options.tell(f"Warning: {report.name} is empty: it holds no row.")


def _stage(
    db: Database, part: Staged, checker: Checker, rejects: Rejects, counts: Counts, options: ImportOptions
) -> None:
    try:
        for rows in bulk.chunks(part.source.rows(db), lambda row: len(row[1])):
            checker.source = part.source.report
            checked, faults = _check(rows, checker)
            first = len(part.good)
            part.hashes += b"".join([blake2b(row[1], digest_size=HASH_BYTES).digest() for row in rows])
            part.good += b"\x01" * len(rows)
            for index in sorted(faults):
                part.good[first + index] = 0
                rejects.add(part.source.report, rows[index], faults[index])
            kept = [index for index in range(len(rows)) if index not in faults]
            part.keep(([first + index for index in kept], checked))
            for index in kept[: _SAMPLE_ROWS - len(counts.sample)]:
                record = cast(Json, rows[index][2])
                is_cost = checker.source.reward_is_cost
                counts.sample.append(record | {"reward": checker.reward_in(record)} if is_cost else record)
            options.progress("Read", len(part.good))
            if rejects.enough:
                break
    finally:
        if part.source.report.format:
            options.tell("\n".join(part.source.report.lines()))


def _check(rows: list[Row], checker: Checker) -> tuple[list[Checked], dict[int, BadRow]]:
    checked, faults, check = [], {}, checker.check
    for index, (_, _, record) in enumerate(rows):
        if isinstance(record, BadRow):
            faults[index] = record
            continue
        try:
            checked.append(check(record))
        except FieldError as error:
            faults[index] = BadRow(error.cause, error.field)
    if late := checker.check_together(checked):
        indexes = [index for index in range(len(rows)) if index not in faults]
        faults |= {indexes[place]: fault for place, fault in late.items()}
        checked = [row for place, row in enumerate(checked) if place not in late]
    return checked, faults


def _stem(sources: Sequence[Source]) -> str:
    path = Path(sources[0].report.name)
    return (path.name.partition(".")[0] if len(sources) == 1 and path.is_file() else "") or "import"

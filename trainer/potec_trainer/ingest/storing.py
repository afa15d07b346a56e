"""The second half of an import of logs, rewards or events: the staged rows that are new go into the database.

A row is known to be old in two ways: its source recognises it by a fingerprint, or its id is in the table already.
Events have a third, which is in `overlap.py`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from sqlalchemy import Table

from potec.checking import MAX_ID_BYTES
from potec.records import Json
from potec.store import imports
from potec.store.database import Database
from potec.wording import quoted
from potec_trainer.ingest import fingerprint
from potec_trainer.ingest.dry_run import DryRun, Writer
from potec_trainer.ingest.formats.rows import Kind
from potec_trainer.ingest.source import Bookmark, Recognition
from potec_trainer.ingest.staging import CheckedRow, Counts, ImportOptions, StagedSource, source_names

MAX_EXAMPLES = 3  # in a warning


class NewRows(NamedTuple):
    """Rows that their source does not recognise. Their ids may still show them to be duplicates."""

    indexes: list[int]  # in their source
    rows: list[CheckedRow]
    generated_ids: list[str]  # for the rows that have none of their own
    hashes: list[str] | None  # of each row's text, where the column of ids was guessed


class Destination(Protocol):
    """The table of one kind of record, and how that record becomes a row of it."""

    kind: Kind
    table: Table
    id_field: str
    conflict_remedy: str

    def to_chunk(self, new: NewRows) -> imports.Chunk: ...

    def differences(self, pairs: list[tuple[Json, Json]]) -> list[str | None]:
        """For each row and the stored row with its key, a field in which they differ, or None."""


# Marks further rows as stored, and gives the keys of the imports that stored them.
MarkOverlap = Callable[[Database, list[StagedSource], list[Recognition]], set[int]]


def store(
    db: Database,
    parts: list[StagedSource],
    destination: Destination,
    counts: Counts,
    options: ImportOptions,
    clock: Callable[[], float],
    position_bases: Mapping[str, int] | None = None,
    mark_overlap: MarkOverlap = lambda db, parts, recognitions: set(),
    before_finish: Callable[[imports.Import], None] = lambda running: None,
) -> imports.Import | None:
    """Fills in the counts. A dry run gives the same counts, and returns None."""
    running = None
    inserter = _Inserter(destination, counts, options)
    if options.dry_run:
        recognitions = _recognise(db, parts)
        mark_overlap(db, parts, recognitions)
        chunks = (destination.to_chunk(new) for _, new in _new_rows(parts, recognitions))
        inserter.insert(DryRun(db, destination.table, chunks), parts, recognitions)
    else:
        with imports.exclusive(db), imports.begin(db, destination.table, clock()) as running:
            recognitions = _recognise(db, parts)
            continued = imports.last_imports_of(db, _continued_files(destination.kind, parts, recognitions))
            overlapped = mark_overlap(db, parts, recognitions)
            inserter.insert(running, parts, recognitions)
            relies_on = (inserter.imports_sharing_ids | continued | overlapped) - {running.key}
            if counts.conflicts:  # These rows were not stored, so their files' fingerprints must leave them out.
                recognitions = _recognise(db, parts)
            summary = imports.Summary(source_names(parts), counts.imported, frozenset(relies_on))
            bookmarks = [known.bookmark for known in recognitions if known.bookmark]
            before_finish(running)
            running.finish(bookmarks, clock(), summary, position_bases if counts.imported else None)
        counts.number = running.key if counts.imported else None
    counts.duplicates = sum(part.usable_rows for part in parts) + counts.conflicts - counts.imported
    inserter.warn()
    return running


@dataclass(slots=True)
class _Collisions:
    """Counts rows whose id belongs to a different row, and keeps the first few for a warning."""

    count: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, source: str, row_id: str, difference: str, count: int = 1) -> None:
        self.count += count
        if len(self.examples) < MAX_EXAMPLES:
            self.examples.append(f"\n  {source}: {quoted(row_id)} differs in its {difference}")

    def __str__(self) -> str:
        return "1 row" if self.count == 1 else f"{self.count:,} rows"


class _Inserter:
    """Inserts rows, and compares those whose ids are taken with the rows that have them."""

    def __init__(self, destination: Destination, counts: Counts, options: ImportOptions) -> None:
        self._destination = destination
        self._counts = counts
        self._options = options
        self._renamed = _Collisions()
        self._conflicts = _Collisions()
        self._guessed_column = ""
        self.imports_sharing_ids: set[int] = set()

    def insert(self, writer: Writer, parts: list[StagedSource], recognitions: list[Recognition]) -> None:
        for part, new in _new_rows(parts, recognitions):
            chunk = self._destination.to_chunk(new)
            added = writer.add(chunk)
            if added < len(new.rows):
                added += self._resolve_collisions(writer, part, new, chunk)
            self._counts.imported += added
            if not self._options.dry_run:
                self._options.progress("Stored", self._counts.imported)
        self._counts.conflicts = self._conflicts.count

    def _resolve_collisions(self, writer: Writer, part: StagedSource, new: NewRows, chunk: imports.Chunk) -> int:
        """Gives the number of further rows that it stored.

        A guessed id may be that of something larger than a decision, so a different row with the same one is stored
        under a longer id. Where the user named the ids, such a row is left out as a conflict.
        """
        report = part.source.report
        id_field = self._destination.id_field
        ids = chunk.columns[id_field]
        differences = self._differences(writer, new, chunk)
        if new.hashes is None or not differences:
            for index, difference in differences.items():
                self._conflicts.add(report.name, ids[index], difference)
                part.good[new.indexes[index]] = 0
            return 0
        renamed = chunk.take(list(differences))
        renamed.columns[id_field] = [_distinct_id(ids[index], new.hashes[index]) for index in differences]
        added = writer.add(renamed)
        if added < len(differences):
            self._stored_rows(writer, renamed)  # This notes which earlier imports have the longer ids.
        if added:
            self._guessed_column = report.guessed_id or ""
            first = next(iter(differences))
            self._renamed.add(report.name, ids[first], differences[first], added)
        return added

    def _differences(self, writer: Writer, new: NewRows, chunk: imports.Chunk) -> dict[int, str]:
        """By the rows' indexes, the field in which each differs from the stored row with its id."""
        stored = self._stored_rows(writer, chunk)
        keys = chunk.keys(self._destination.table)
        ids = chunk.columns[self._destination.id_field]
        # A generated id is made from the row's text, so a stored row that has it is the same row.
        indexes = [index for index, key in enumerate(keys) if key in stored and ids[index] != new.generated_ids[index]]
        pairs = [(row, stored[keys[index]]) for index, row in zip(indexes, chunk.take(indexes).rows(), strict=True)]
        differences = zip(indexes, self._destination.differences(pairs), strict=True)
        return {index: difference for index, difference in differences if difference}

    def _stored_rows(self, writer: Writer, chunk: imports.Chunk) -> dict[imports.UniqueKey, Json]:
        stored = writer.stored_rows(chunk)
        self.imports_sharing_ids.update(row["import_key"] for row in stored.values() if row.get("import_key"))
        return stored

    def warn(self) -> None:
        if self._renamed.count:
            self._options.tell(
                f"Warning: column {quoted(self._guessed_column)} was taken for the decision's id, but different rows "
                f"share its values:{''.join(self._renamed.examples)}\n"
                f"None is dropped: a suffix is added to the id of {self._renamed}, and a later reward for the plain id "
                "goes to the first row alone. If the column is the id of something larger, such as a page, leave it "
                "out with --ignore. If the first row with each id should hold, name it with --id-column."
            )
        if self._conflicts.count:
            self._options.tell(
                f"Warning: {self._conflicts} left out, as a different row with the same {self._destination.id_field} "
                f"came first:{''.join(self._conflicts.examples)}\n{self._destination.conflict_remedy}"
            )


def _distinct_id(shared_id: str, row_hash: str) -> str:
    """It is the same in every file and run that holds the row, so that the row is stored once."""
    suffix = f"~{row_hash}"
    return shared_id.encode()[: MAX_ID_BYTES - len(suffix)].decode(errors="ignore") + suffix


def _recognise(db: Database, parts: list[StagedSource]) -> list[Recognition]:
    recognitions: list[Recognition] = []
    pending: list[Bookmark] = []
    for part in parts:
        known = part.source.recognise(db, part.hashes, part.good, pending)
        recognitions.append(known)
        if known.bookmark:
            pending.append(known.bookmark)
    return recognitions


def _continued_files(kind: Kind, parts: list[StagedSource], recognitions: list[Recognition]) -> set[str]:
    """The identities of the earlier files whose rows these files' fingerprints will count as stored."""
    identities = set()
    for part, known in zip(parts, recognitions, strict=True):
        if known.bookmark and 1 in known.stored:
            first = known.stored.index(1)
            head = fingerprint.hash_at(part.hashes, first)
            partition = known.partition_at(first) if known.partition_at else ""
            identities |= {fingerprint.identity(kind, head), fingerprint.identity(kind, head + partition)}
    return identities


def _new_rows(parts: list[StagedSource], recognitions: list[Recognition]) -> Iterator[tuple[StagedSource, NewRows]]:
    for part, known in zip(parts, recognitions, strict=True):
        has_stored_rows = 1 in known.stored
        for indexes, rows in part.chunks():
            if has_stored_rows:
                rows = [row for index, row in zip(indexes, rows, strict=True) if not known.stored[index]]
                indexes = [index for index in indexes if not known.stored[index]]
            if not rows:
                continue
            hashes = fingerprint.hashes_at(part.hashes, indexes) if part.source.report.guessed_id else None
            if hashes and known.partition_at:
                hashes = [own + known.partition_at(index) for own, index in zip(hashes, indexes, strict=True)]
            yield part, NewRows(indexes, rows, known.generate_ids(indexes), hashes)

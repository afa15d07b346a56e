"""The second half of an import of logs or rewards: the staged rows that are new go into the database."""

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
from potec_trainer.ingest.source import Memory, Recognition
from potec_trainer.ingest.staging import Checked, Counts, ImportOptions, Staged, source_names

MAX_EXAMPLES = 3


class Fresh(NamedTuple):
    """Rows that no earlier import is known to have stored. Their ids may still show them to be duplicates."""

    places: list[int]
    rows: list[Checked]
    spare_ids: list[str]
    hashes: list[str] | None  # of each row's text, where the column of ids was guessed


class Target(Protocol):
    """Lays one kind of record out for its table."""

    kind: Kind
    table: Table
    id_field: str
    conflict_remedy: str

    def lay_out(self, fresh: Fresh) -> imports.Chunk: ...

    def differences(self, pairs: list[tuple[Json, Json]]) -> list[str | None]:
        """For each row and the stored row with its key, a field in which they differ, or None."""


@dataclass(slots=True)
class _Differing:
    """Rows whose id belongs to a different row."""

    count: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, source: str, row_id: str, difference: str) -> None:
        self.count += 1
        if len(self.examples) < MAX_EXAMPLES:
            self.examples.append(f"\n  {source}: {quoted(row_id)} differs in its {difference}")

    def __str__(self) -> str:
        return "1 row" if self.count == 1 else f"{self.count:,} rows"


def store(
    db: Database,
    parts: list[Staged],
    target: Target,
    counts: Counts,
    options: ImportOptions,
    clock: Callable[[], float],
    position_bases: Mapping[str, int] | None = None,
) -> imports.Import | None:
    """Fills in the counts. A dry run gives the same counts, and returns None."""
    running = None
    adding = _Adding(target, counts, options)
    if options.dry_run:
        recognitions = _recognise(db, parts)
        everything = (target.lay_out(fresh) for _, fresh in _fresh(parts, recognitions))
        adding.add_all(DryRun(db, target.table, everything), parts, recognitions)
    else:
        with imports.exclusive(db), imports.begin(db, target.table, clock()) as running:
            recognitions = _recognise(db, parts)
            adding.add_all(running, parts, recognitions)
            relies_on = adding.holding_imports | imports.last_imports_of(
                db, _continued(target.kind, parts, recognitions)
            )
            if counts.conflicts:  # these rows were not stored, so the memory of their files must not hold them
                recognitions = _recognise(db, parts)
            summary = imports.Summary(source_names(parts), counts.imported, frozenset(relies_on - {running.key}))
            memories = [known.memory for known in recognitions if known.memory]
            running.finish(memories, clock(), summary, position_bases if counts.imported else None)
        counts.number = running.key if counts.imported else None
    counts.duplicates = sum(part.good.count(1) for part in parts) + counts.conflicts - counts.imported
    adding.warn()
    return running


class _Adding:
    """Adds rows, and looks closer at those whose ids are taken."""

    def __init__(self, target: Target, counts: Counts, options: ImportOptions) -> None:
        self._target, self._counts, self._options = target, counts, options
        self._renamed, self._conflicts = _Differing(), _Differing()
        self._guessed_column = ""
        self.holding_imports: set[int] = set()  # those that stored a row with one of this import's ids

    def add_all(self, writer: Writer, parts: list[Staged], recognitions: list[Recognition]) -> None:
        for part, fresh in _fresh(parts, recognitions):
            piece = self._target.lay_out(fresh)
            added = writer.add(piece)
            if added < len(fresh.rows):
                added += self._add_differing(writer, part, fresh, piece)
            self._counts.imported += added
            if not self._options.dry_run:
                self._options.progress("Stored", self._counts.imported)
        self._counts.conflicts = self._conflicts.count

    def _add_differing(self, writer: Writer, part: Staged, fresh: Fresh, piece: imports.Chunk) -> int:
        """A guessed id may be that of something larger, so its row is stored. A named id's row is only counted."""
        report = part.source.report
        ids = piece.columns[self._target.id_field]
        differing = self._differing(writer, fresh, piece)
        if fresh.hashes is None:
            for index, difference in differing.items():
                self._conflicts.add(report.name, ids[index], difference)
                part.good[fresh.places[index]] = 0
            return 0
        if not differing:
            return 0
        renamed = piece.take(list(differing))
        renamed.columns[self._target.id_field] = [_distinct_id(ids[index], fresh.hashes[index]) for index in differing]
        added = writer.add(renamed)
        if added < len(differing):
            self._holders(writer, renamed)
        if added:
            self._guessed_column = report.guessed_id or ""
            index, difference = next(iter(differing.items()))
            self._renamed.add(report.name, ids[index], difference)
            self._renamed.count += added - 1
        return added

    def _differing(self, writer: Writer, fresh: Fresh, piece: imports.Chunk) -> dict[int, str]:
        """By the rows' indexes, the field in which each differs from the row that holds its id."""
        holders = self._holders(writer, piece)
        keys = piece.keys(self._target.table)
        ids = piece.columns[self._target.id_field]
        # A spare id is made from the row's text, so whatever holds it is the same row.
        indexes = [index for index, key in enumerate(keys) if key in holders and ids[index] != fresh.spare_ids[index]]
        rows = piece.take(indexes).rows()
        pairs = [(row, holders[keys[index]]) for index, row in zip(indexes, rows, strict=True)]
        differences = zip(indexes, self._target.differences(pairs), strict=True)
        return {index: difference for index, difference in differences if difference}

    def _holders(self, writer: Writer, piece: imports.Chunk) -> dict[imports.UniqueKey, Json]:
        holders = writer.stored_rows(piece)
        self.holding_imports.update(filter(None, (row.get("import_key") for row in holders.values())))
        return holders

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
                f"Warning: {self._conflicts} left out, as a different row with the same {self._target.id_field} came "
                f"first:{''.join(self._conflicts.examples)}\n{self._target.conflict_remedy}"
            )


def _distinct_id(shared_id: str, row_hash: str) -> str:
    """The same in every file and run that holds the row, so that the row is stored once."""
    suffix = f"~{row_hash}"
    return shared_id.encode()[: MAX_ID_BYTES - len(suffix)].decode(errors="ignore") + suffix


def _recognise(db: Database, parts: list[Staged]) -> list[Recognition]:
    recognitions: list[Recognition] = []
    pending: list[Memory] = []
    for part in parts:
        recognitions.append(known := part.source.recognise(db, part.hashes, part.good, pending))
        pending += [known.memory] if known.memory else []
    return recognitions


def _continued(kind: Kind, parts: list[Staged], recognitions: list[Recognition]) -> set[str]:
    """The identities of the earlier files whose rows the memories of these files will count as stored."""
    identities = set()
    for part, known in zip(parts, recognitions, strict=True):
        if known.memory and (first := known.stored.find(1)) >= 0:
            head = fingerprint.hash_at(part.hashes, first)
            partition = known.partition_at(first) if known.partition_at else ""
            identities |= {fingerprint.identity(kind, head), fingerprint.identity(kind, head + partition)}
    return identities


def _row_hashes(part: Staged, known: Recognition, places: list[int]) -> list[str]:
    hashes = fingerprint.hashes_at(part.hashes, places)
    if known.partition_at is None:
        return hashes
    return [row_hash + known.partition_at(place) for row_hash, place in zip(hashes, places, strict=True)]


def _fresh(parts: list[Staged], recognitions: list[Recognition]) -> Iterator[tuple[Staged, Fresh]]:
    for part, known in zip(parts, recognitions, strict=True):
        for places, rows in part.pieces():
            if places and 1 in known.stored[places[0] : places[-1] + 1]:
                rows = [row for place, row in zip(places, rows, strict=True) if not known.stored[place]]
                places = [place for place in places if not known.stored[place]]
            if rows:
                hashes = _row_hashes(part, known, places) if part.source.report.guessed_id else None
                yield part, Fresh(places, rows, known.ids(places), hashes)

"""The second half of an import of logs or rewards: the staged rows that are new go into the database."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, Protocol

from sqlalchemy import Table

from potec.store import imports
from potec.store.database import Database
from potec_trainer.importing.source import Memory, Recognition
from potec_trainer.importing.staging import Checked, Counts, ImportOptions, Staged


class Fresh(NamedTuple):
    """Rows that no earlier import is known to have stored. Their ids may still show them to be duplicates."""

    rows: list[Checked]
    spare_ids: list[str]


class Target(Protocol):
    """Lays one kind of record out for its table."""

    table: Table

    def lay_out(self, fresh: Fresh) -> imports.Piece: ...

    def unstored(self, piece: imports.Piece) -> set[Hashable]:
        """The unique keys of the rows that the table lacks."""


def store(
    db: Database,
    parts: list[Staged],
    target: Target,
    counts: Counts,
    options: ImportOptions,
    clock: Callable[[], float],
) -> imports.Import | None:
    """Fills in the counts. A dry run gives the same counts, and returns None."""
    running = None
    if options.dry_run:
        new: set[Hashable] = set()
        for fresh in _fresh(parts, _recognise(db, parts)):
            new |= target.unstored(target.lay_out(fresh))
        counts.imported = len(new)
    else:
        with imports.exclusive(db), imports.begun(db, target.table, clock()) as running:
            recognitions = _recognise(db, parts)
            for fresh in _fresh(parts, recognitions):
                counts.imported += running.add(target.lay_out(fresh))
                options.progress("Stored", counts.imported)
            running.finish([known.memory for known in recognitions if known.memory], clock())
    counts.duplicates = sum(part.good.count(1) for part in parts) - counts.imported
    return running


def _recognise(db: Database, parts: list[Staged]) -> list[Recognition]:
    recognitions: list[Recognition] = []
    pending: list[Memory] = []
    for part in parts:
        recognitions.append(known := part.source.recognise(db, part.hashes, part.good, pending))
        pending += [known.memory] if known.memory else []
    return recognitions


def _fresh(parts: list[Staged], recognitions: list[Recognition]) -> Iterator[Fresh]:
    for part, known in zip(parts, recognitions, strict=True):
        for places, rows in part.pieces():
            if places and 1 in known.stored[places[0] : places[-1] + 1]:
                rows = [row for place, row in zip(places, rows, strict=True) if not known.stored[place]]
                places = [place for place in places if not known.stored[place]]
            if rows:
                yield Fresh(rows, known.ids(places))

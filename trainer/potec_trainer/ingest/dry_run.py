"""Where an import's rows go: into the database, or nowhere in a dry run. Both tell alike which ids are taken."""

from collections import Counter
from collections.abc import Iterable
from typing import Protocol

from sqlalchemy import Table

from potec.records import Json
from potec.store import imports
from potec.store.database import Database


class Writer(Protocol):
    def add(self, piece: imports.Chunk) -> int:
        """Stores the rows whose keys are free, and counts them."""

    def stored_rows(self, piece: imports.Chunk) -> dict[imports.UniqueKey, Json]:
        """The stored rows that hold the keys of this piece, by key. Those that this import stored are among them."""


class DryRun:
    """Stands in for a running import. Of the input's rows, it keeps only those whose key comes more than once."""

    def __init__(self, db: Database, table: Table, everything: Iterable[imports.Chunk]) -> None:
        self._db, self._table = db, table
        counts = Counter(key for piece in everything for key in piece.keys(table))
        self._repeated = {key for key, count in counts.items() if count > 1}
        self._added: dict[imports.UniqueKey, Json | None] = {}

    def add(self, piece: imports.Chunk) -> int:
        before = len(self._added)
        stored = imports.stored_rows(self._db, self._table, piece)
        for key, row in zip(piece.keys(self._table), piece.rows(), strict=True):
            if key not in stored and key not in self._added:
                self._added[key] = row if key in self._repeated else None
        return len(self._added) - before

    def stored_rows(self, piece: imports.Chunk) -> dict[imports.UniqueKey, Json]:
        added = {key: row for key in piece.keys(self._table) if (row := self._added.get(key)) is not None}
        return added | imports.stored_rows(self._db, self._table, piece)

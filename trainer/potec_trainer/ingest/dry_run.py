"""Stands in for a running import: it stores nothing, but says just as the database would which ids are taken."""

from collections import Counter
from collections.abc import Iterable

from sqlalchemy import Table

from potec.records import Json
from potec.store import imports
from potec.store.database import Database

_NO_ID = (None,)  # An event may have none, and then collides with nothing.


class DryRun:
    """Of the input's rows, it keeps in memory only those whose key comes more than once."""

    def __init__(self, db: Database, table: Table, all_chunks: Iterable[imports.Chunk]) -> None:
        self._db = db
        self._table = table
        counts = Counter(key for chunk in all_chunks for key in chunk.keys(table) if key != _NO_ID)
        self._repeated = {key for key, count in counts.items() if count > 1}
        self._added: dict[imports.UniqueKey, Json | None] = {}

    def add(self, chunk: imports.Chunk) -> int:
        """Counts the rows whose keys are free, and takes those keys."""
        before = len(self._added)
        stored = imports.stored_rows(self._db, self._table, chunk)
        keys = chunk.keys(self._table)
        for key, row in zip(keys, chunk.rows(), strict=True):
            if key != _NO_ID and key not in stored and key not in self._added:
                self._added[key] = row if key in self._repeated else None
        return len(self._added) - before + keys.count(_NO_ID)

    def stored_rows(self, chunk: imports.Chunk) -> dict[imports.UniqueKey, Json]:
        """The rows that have the keys of this chunk, whether in the database or earlier in the input."""
        added = {key: row for key in chunk.keys(self._table) if (row := self._added.get(key)) is not None}
        return added | imports.stored_rows(self._db, self._table, chunk)


Writer = imports.Import | DryRun

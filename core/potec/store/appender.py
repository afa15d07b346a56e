"""A connection for many small durable transactions, one after another."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import PoolProxiedConnection
from sqlalchemy.engine.interfaces import DBAPICursor

from potec.store.database import Database

CHECKPOINT_PAGES = 100  # a commit waits for SQLite's checkpoint, and one of the usual 1,000 pages delays many requests


class Appender:
    """Does what `Database.append` does, for one thread, and on the driver itself.

    For a few rows, SQLAlchemy's pool and statements take longer than the database and the disk do.
    """

    _cursor: DBAPICursor

    def __init__(self, db: Database) -> None:
        self._db, self.dialect = db, db.engine.dialect.name
        self.integrity_error: type[Exception] = db.engine.dialect.loaded_dbapi.IntegrityError
        self._held: PoolProxiedConnection | None = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """After any failure the connection is dropped, and the next transaction opens another."""
        with self._db.explaining():
            held = self._held or self._connect()
            with self._db.turn():
                try:
                    if self.dialect == "sqlite":
                        self._cursor.execute("BEGIN IMMEDIATE")
                    yield
                    held.commit()
                except BaseException:
                    self.close()
                    raise

    def run(self, statement: str, values: Sequence[Any]) -> DBAPICursor:
        self._cursor.execute(statement, values)
        return self._cursor

    def close(self) -> None:
        """Rolls back what is open."""
        held, self._held = self._held, None
        if held is not None:
            with suppress(Exception):  # a connection that has died has nothing left to roll back
                held.rollback()
            held.invalidate()

    def _connect(self) -> PoolProxiedConnection:
        held = self._db.engine.raw_connection()
        self._held, self._cursor = held, held.cursor()
        if self.dialect == "sqlite":
            self._cursor.execute(f"PRAGMA wal_autocheckpoint = {CHECKPOINT_PAGES}")
        return held

"""A connection for many small durable transactions, one after another."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from sqlalchemy import PoolProxiedConnection
from sqlalchemy.engine.interfaces import DBAPICursor

from potec.store.database import Database, DatabaseUnavailableError

CHECKPOINT_COMMITS = 32


class DriverConnection:
    """Does what `Database.append` does, for one thread, and on the driver itself.

    For a few rows, SQLAlchemy's pool and statements take longer than the database and the disk do.
    """

    _cursor: DBAPICursor

    def __init__(self, db: Database) -> None:
        self._db, self.dialect = db, db.engine.dialect.name
        self.integrity_error: type[Exception] = db.engine.dialect.loaded_dbapi.IntegrityError
        self._held: PoolProxiedConnection | None = None
        self._commits = 0  # since the last checkpoint

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """After any failure the connection is dropped, and the next transaction opens another."""
        with self._db.explaining():
            held = self._held or self._connect()
            with self._db.writer_lock():
                try:
                    if self.dialect == "sqlite":
                        self._cursor.execute("BEGIN IMMEDIATE")
                    yield
                    held.commit()
                    self._commits += 1
                except BaseException:
                    self.close()
                    raise

    def execute(self, statement: str, values: Sequence[Any]) -> DBAPICursor:
        self._cursor.execute(statement, values)
        return self._cursor

    def checkpoint_if_due(self) -> None:
        """For between transactions. Left to itself, SQLite makes longer checkpoints, and a commit waits for each.

        A checkpoint must not run beside a commit, so while another process is writing it is left for the next call.
        """
        if self.dialect != "sqlite" or not self._held or self._commits < CHECKPOINT_COMMITS:
            return
        # If it fails, the rows are safe in the WAL, and a later checkpoint moves them.
        with suppress(sqlite3.Error, DatabaseUnavailableError), self._db.try_writer_lock() as free:
            if free:
                self._commits = 0
                self.execute("PRAGMA wal_checkpoint(PASSIVE)", ()).fetchall()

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
        return held

"""One thread's connection for many small durable transactions, one after another."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from sqlalchemy import PoolProxiedConnection
from sqlalchemy.engine.interfaces import DBAPICursor

from potec.errors import ConflictError
from potec.store.database import Database, DatabaseUnavailableError
from potec.store.database.postgresql import try_lock_statement

CHECKPOINT_COMMITS = 32


class DriverConnection:
    """Does what `Database.append` does, but on the database's driver itself.

    For a few rows, SQLAlchemy's pool and statements take longer than the database and the disk do.
    """

    _cursor: DBAPICursor

    def __init__(self, db: Database) -> None:
        self._db = db
        self.dialect = db.engine.dialect
        self._connection: PoolProxiedConnection | None = None
        self._commits_since_checkpoint = 0

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """After any failure the connection is dropped, and the next transaction opens another."""
        with self._db.translating_errors():
            if self._connection is None:
                self._connection = self._db.engine.raw_connection()
                self._cursor = self._connection.cursor()
            with self._db.writer_lock():
                try:
                    if self.dialect.name == "sqlite":
                        self._cursor.execute("BEGIN IMMEDIATE")
                    yield
                    self._connection.commit()
                    self._commits_since_checkpoint += 1
                except BaseException:
                    self.close()
                    raise

    def execute(self, statement: str, parameters: Sequence[Any]) -> DBAPICursor:
        self._cursor.execute(statement, parameters)
        return self._cursor

    def try_lock(self, name: str, until_commit: ExitStack) -> bool:
        """Takes `Database.lock` unless that means waiting. The caller closes the stack after the transaction."""
        if self.dialect.name == "postgresql":
            return bool(self.execute(try_lock_statement(name), ()).fetchall()[0][0])
        try:
            until_commit.enter_context(self._db.lock(name, wait=False))
        except ConflictError:
            return False
        return True

    def checkpoint_if_due(self) -> None:
        """Call it between transactions. Left to itself, SQLite makes longer checkpoints, and a commit waits for each.

        A checkpoint must not run beside a commit, so while another process is writing it is left for the next call.
        """
        if self.dialect.name != "sqlite" or not self._connection or self._commits_since_checkpoint < CHECKPOINT_COMMITS:
            return
        # If it fails, the rows are safe in the write-ahead log, and a later checkpoint moves them.
        with suppress(sqlite3.Error, DatabaseUnavailableError), self._db.try_writer_lock() as acquired:
            if acquired:
                self._commits_since_checkpoint = 0
                self.execute("PRAGMA wal_checkpoint(PASSIVE)", ()).fetchall()

    def close(self) -> None:
        """Rolls back what is open."""
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(Exception):  # a connection that has died has nothing left to roll back
                connection.rollback()
            connection.invalidate()

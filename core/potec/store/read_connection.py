"""One connection for many small queries, each of which takes a single round trip."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import PoolProxiedConnection

from potec.store.bulk import BY_INDEX
from potec.store.database import Database, DatabaseUnavailableError


class ReadConnection:
    """Does what `Database.read` does for one statement, without the pool's ping, the BEGIN and the ROLLBACK."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.dialect = db.engine.dialect
        self._connection: PoolProxiedConnection | None = None
        self._in_use = threading.Lock()

    def row(self, query: str, parameters: Mapping[str, Any]) -> Sequence[Any]:
        """The query's one row. It sees all that was committed before the call, and finds its rows through indexes."""
        with self._in_use:
            was_connected = self._connection is not None
            try:
                return self._run(query, parameters)
            except DatabaseUnavailableError:
                if not was_connected:
                    raise
            return self._run(query, parameters)  # The connection may have died while it was idle.

    def close(self) -> None:
        """A connection that is stuck in a query is left to end with the process."""
        if self._in_use.acquire(blocking=False):
            self._disconnect()
            self._in_use.release()

    def _run(self, query: str, parameters: Mapping[str, Any]) -> Sequence[Any]:
        with self._db.translating_errors():
            try:
                self._connection = self._connection or self._db.engine.raw_connection()
                run = _run_on_sqlite if self.dialect.name == "sqlite" else _run_on_postgresql
                (row,) = run(self._connection.driver_connection, query, parameters)
            except BaseException:
                self._disconnect()
                raise
        return row

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.invalidate()


def _run_on_sqlite(connection: Any, query: str, parameters: Mapping[str, Any]) -> Sequence[Sequence[Any]]:
    return list(connection.execute(query, parameters))


def _run_on_postgresql(connection: Any, query: str, parameters: Mapping[str, Any]) -> Sequence[Sequence[Any]]:
    """Statements that are sent as one text share a transaction, so the settings end with the query."""
    from psycopg import ClientCursor  # It is slow to import, and SQLite has no use for it.

    if not connection.autocommit:
        connection.autocommit = True
    with ClientCursor(connection) as cursor:
        cursor.execute(f"{BY_INDEX}; {query}", parameters)
        while cursor.nextset():
            pass
        return cursor.fetchall()

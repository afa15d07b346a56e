"""Rows from a query on another database."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
from sqlalchemy import Connection, Executable, NullPool, bindparam, column, create_engine, exc, select, text
from sqlalchemy.types import NullType

from potec.errors import InvalidInputError
from potec.records import DEFAULT_SCENARIO
from potec.store import imports
from potec.store.database import Database
from potec.store.database.urls import connect_args, parse_url, redacted, redacted_cause
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.reading import read_table
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import Kind, Row
from potec_trainer.ingest.overlap import equals_before
from potec_trainer.ingest.source import Bookmark, Recognition

# A cursor is saved as its type's name and its text. These read the text back.
_CURSOR_TYPES: dict[type, Callable[[str], Any]] = {
    int: int,
    float: float,
    str: str,
    Decimal: Decimal,
    UUID: UUID,
    datetime: datetime.fromisoformat,  # before `date`, of which it is a kind
    date: date.fromisoformat,
}


class QuerySource:
    """With a cursor column, a later run reads on from the highest value that this one saw."""

    def __init__(self, url: str, query: str, cursor: str | None, kind: Kind, options: ReadOptions) -> None:
        self._url = parse_url(url, "--from-sql")
        if self._url.get_backend_name() == "sqlite" and "uri" not in self._url.query:
            path = Path(self._url.database or "").expanduser().resolve()
            if not path.is_file():  # SQLite would make an empty one.
                raise InvalidInputError(f"--from-sql names {path}, which is not a file.")
            self._url = self._url.set(database=str(path))
        self._query = query.strip().rstrip(";")
        self._cursor = cursor
        self._kind = kind
        self._options = options
        self._highest: Any = None
        self.report = ReadReport(f"the query on {redacted(self._url)}", unit="row")
        origin = (self._url.host, self._url.port, self._url.database, self._query.split())
        self._digest = hashlib.sha256(repr(origin).encode()).hexdigest()[:12]
        self._identity = f"{kind} query {self._digest} {(cursor or '').casefold()}"

    def rows(self, db: Database) -> Iterator[Row]:
        if self._kind == "logs" and db.scenario != DEFAULT_SCENARIO:  # Each scenario has its own cursor.
            self._identity += f" for {db.scenario}"
        with self._connection() as connection:
            statement = self._statement(db, connection)
            with connection.execution_options(yield_per=2000).execute(statement) as result:
                names = list(result.keys())
                values = result if self._cursor is None else self._track_cursor(result, names.index(self._cursor))
                reading = read_table(self.report.name, names, values, self._kind, self._options)
                self.report = reading.report
                keeps_all_columns = self._cursor is None or self._cursor in self._options.features
                yield from reading if keeps_all_columns else self._without_cursor(reading)

    def recognise(self, db: Database, hashes: bytearray, good: bytearray, pending: Sequence[Bookmark]) -> Recognition:
        """A query has no fixed order, so a row is named for its content and for how many equal rows came before it."""
        content = np.frombuffer(hashes, np.uint64)
        repeats = equals_before(content)

        def ids(indexes: Sequence[int]) -> list[str]:
            return [f"{self._digest}-{content[index]:016x}-{repeats[index]}" for index in indexes]

        bookmark = None if self._highest is None else (self._identity, self._encode_cursor(self._highest))
        return Recognition(bytearray(len(good)), ids, bookmark)

    @contextmanager
    def _connection(self) -> Iterator[Connection]:
        """It is never committed, and is read-only where the database can make it so."""
        try:
            engine = create_engine(self._url, poolclass=NullPool, connect_args=connect_args(self._url))
            with engine.connect() as connection:
                if connection.dialect.name == "sqlite":
                    connection.exec_driver_sql("PRAGMA query_only = ON")
                elif connection.dialect.name == "postgresql":
                    connection.exec_driver_sql("SET TRANSACTION READ ONLY")
                yield connection
        except (ImportError, exc.NoSuchModuleError) as error:
            raise InvalidInputError(
                f"There is no driver for {self._url.drivername}:// ({redacted_cause(error, self._url)}). "
                "Install one that SQLAlchemy supports, and name it in the URL, as in mysql+pymysql://."
            ) from None
        except exc.SQLAlchemyError as error:
            raise InvalidInputError(
                f"Cannot read from {redacted(self._url)}: {redacted_cause(error, self._url)}. "
                "Check --from-sql and --query."
            ) from None

    def _statement(self, db: Database, connection: Connection) -> Executable:
        # Colons are escaped so that none marks a parameter. The newline ends a trailing comment.
        query = text(self._query.replace(":", r"\:") + "\n")
        if self._cursor is None:
            return query
        rows = select(text("*")).select_from(query.columns().subquery("source"))
        names = list(connection.execute(rows.where(text("1 = 0"))).keys())
        matching = [name for name in names if name.casefold() == self._cursor.casefold()]
        if not matching:
            raise InvalidInputError(f"--cursor-column {self._cursor} is not among the query's: {', '.join(names)}.")
        self._cursor = self._cursor if self._cursor in matching else matching[0]
        cursor = column(self._cursor, NullType())
        for type_name, value in imports.bookmarks(db, [self._identity], limit=1):
            last = next(parse for known, parse in _CURSOR_TYPES.items() if known.__name__ == type_name)(value)
            # Rows may have come since with the same value, or with none. Those seen before are known by their ids.
            rows = rows.where((cursor >= bindparam("last", last, NullType())) | cursor.is_(None))
        return rows.order_by(cursor)

    def _track_cursor(self, rows: Any, index: int) -> Iterator[Sequence[Any]]:
        for row in rows:
            if row[index] is not None:
                self._highest = row[index]
            yield row

    def _without_cursor(self, rows: Any) -> Iterator[Row]:
        """Drops the cursor from the context: a value that only rises tells a model nothing about the rows to come."""
        for row in rows:
            if isinstance(row[2], dict) and isinstance(context := row[2].get("context"), dict):
                context.pop(self._cursor, None)
            yield row
        if self._cursor in self.report.features:
            self.report.features.remove(self._cursor)
            self.report.ignored.append(self._cursor)

    def _encode_cursor(self, value: Any) -> tuple[str, str]:
        for kind in _CURSOR_TYPES:
            if isinstance(value, kind) and not isinstance(value, bool):
                return kind.__name__, str(value)
        raise InvalidInputError(f"--cursor-column {self._cursor} must hold numbers, times or text.")

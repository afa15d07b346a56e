"""Many rows at once, in pieces small enough that the service's writes never wait long."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any, TypeVar

import orjson
from sqlalchemy import ColumnElement, Connection, Table, func, select

from potec.store.database import Database

T = TypeVar("T")
MAX_CHUNK_ROWS = 4000
PIECE_BYTES = 2 * 2**20
_ROWS_A_STATEMENT = 250
_WHOLE_TABLE_PLANS = ("enable_seqscan", "enable_bitmapscan", "enable_hashjoin", "enable_mergejoin", "jit")


def chunks(rows: Iterable[T], size: Callable[[T], int] = lambda _: 0) -> Iterator[list[T]]:
    piece: list[T] = []
    total = 0
    for row in rows:
        piece.append(row)
        total += size(row)
        if len(piece) >= MAX_CHUNK_ROWS or total >= PIECE_BYTES:
            yield piece
            piece, total = [], 0
    if piece:
        yield piece


@contextmanager
def by_index(transaction: AbstractContextManager[Connection]) -> Iterator[Connection]:
    """For work on one piece of a table.

    PostgreSQL's statistics lag behind a large import, and it would then scan the whole table for each piece.
    """
    with transaction as connection:
        if connection.dialect.name == "postgresql":
            connection.execute(select(*(func.set_config(setting, "off", True) for setting in _WHOLE_TABLE_PLANS)))
        yield connection


def insert_new(
    connection: Connection,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[Sequence[Any]],
    shared: Mapping[str, Any] | None = None,
) -> int:
    """Inserts, in order, the rows that no unique key refuses, and counts them. `shared` columns are alike in all."""
    if not rows:
        return 0
    shared = shared or {}
    quoted = [f'"{table.c[column].name}"' for column in (*columns, *shared)]
    start = f"INSERT INTO {table.name} ({', '.join(quoted)}) SELECT *"
    if connection.dialect.name == "sqlite":
        return _insert_values(connection, start, rows, [*shared.values()])
    return _insert_json(connection, start, table, columns, rows, [*shared.values()])


def _insert_values(connection: Connection, start: str, rows: Sequence[Sequence[Any]], shared: list[Any]) -> int:
    """SQLite takes many rows in one statement faster than one in each."""
    inserted, row = 0, f"({', '.join('?' * len(rows[0]))})"
    for first in range(0, len(rows), _ROWS_A_STATEMENT):
        part = rows[first : first + _ROWS_A_STATEMENT]
        values = f"(VALUES {', '.join([row] * len(part))})"
        statement = f"{start}{', ?' * len(shared)} FROM {values} WHERE true ON CONFLICT DO NOTHING"
        inserted += connection.exec_driver_sql(statement, (*shared, *chain.from_iterable(part))).rowcount
    return inserted


def _insert_json(
    connection: Connection,
    start: str,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[Sequence[Any]],
    shared: list[Any],
) -> int:
    """PostgreSQL gets the rows as one JSON document.

    COPY cannot pass over a conflict, so it would need a temporary table, which not every role may create.
    """
    document = orjson.dumps([dict(zip(columns, row, strict=True)) for row in rows], option=orjson.OPT_SERIALIZE_NUMPY)
    typed = ", ".join(f'"{name}" {table.c[name].type.compile(connection.dialect)}' for name in columns)
    source = f"json_to_recordset(%s::json) AS given ({typed})"
    statement = f"{start}{', %s' * len(shared)} FROM {source} ON CONFLICT DO NOTHING"
    result = connection.exec_driver_sql(statement, (*shared, document.decode()))
    return result.rowcount


def key_ranges(
    db: Database, table: Table, where: ColumnElement[bool], after_key: int = 0
) -> Iterator[ColumnElement[bool]]:
    """Conditions that each select one piece of the rows where `where` holds. The search blocks no writer."""
    while True:
        keys = (
            select(table.c.key).where(where, table.c.key > after_key).order_by(table.c.key).limit(MAX_CHUNK_ROWS).subquery()
        )
        with by_index(db.read()) as connection:
            first, last = connection.execute(select(func.min(keys.c.key), func.max(keys.c.key))).one()
        if last is None:
            return
        yield where & table.c.key.between(first, last)
        after_key = last


def delete(db: Database, table: Table, where: ColumnElement[bool], after_key: int = 0) -> int:
    deleted = 0
    for piece in key_ranges(db, table, where, after_key):
        with by_index(db.append()) as connection:
            deleted += connection.execute(table.delete().where(piece)).rowcount
    return deleted

"""The SQL of a group commit, written out for each database.

A statement carries many rows, since each one costs a round trip while the requests wait.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from itertools import chain
from typing import Any

import orjson
from sqlalchemy import Table

from potec.errors import PotecError
from potec.store.driver_connection import DriverConnection
from potec.store.logs import visible
from potec.store.tables.logs import decisions

ROWS_A_STATEMENT = 64  # SQLite keeps a prepared statement for each number of rows
_AMONG = {
    "sqlite": "{column} IN (SELECT value FROM json_each(?))",
    "postgresql": "{column} = ANY(ARRAY(SELECT json_array_elements_text(%s::json)))",
}
_IDS = {"sqlite": "json_group_array(decision_id)", "postgresql": "coalesce(json_agg(decision_id), '[]')::text"}


class IncompleteWriteError(PotecError):
    """The database reported no error, but did not store all that it was given."""

    def __init__(self, table: Table, count: int) -> None:
        super().__init__(
            f"The database did not confirm {count} of the rows written to {table.name}, so the transaction was rolled "
            "back. Look for a trigger or a rule on that table, or a proxy that mixes up its clients' statements."
        )


@cache
def visible_sql(table: Table) -> str:
    return str(visible(table).compile(compile_kwargs={"literal_binds": True}))


def stored_ids(connection: DriverConnection, ids: Collection[str], *, visible_only: bool) -> set[str]:
    """Those of the ids that a decision has."""
    if not ids:
        return set()
    query = f"SELECT {_IDS[connection.dialect]} FROM decisions WHERE {_among(connection, 'decision_id')}"
    if visible_only:
        query += f" AND ({visible_sql(decisions)})"
    return set(orjson.loads(connection.execute(query, _listed(ids)).fetchall()[0][0]))


def activate(connection: DriverConnection, ids: Collection[str]) -> None:
    """Raises IncompleteWriteError if one of these decisions stays deferred."""
    if not ids:
        return
    deferred = f"deferred AND {_among(connection, 'decision_id')}"
    activation = f"UPDATE decisions SET deferred = false WHERE {deferred} RETURNING decision_id"
    activated = {row[0] for row in connection.execute(activation, _listed(ids)).fetchall()}
    if others := set(ids) - activated:  # they should have been active already
        still_deferred = connection.execute(f"SELECT decision_id FROM decisions WHERE {deferred}", _listed(others)).fetchall()
        if still_deferred:
            raise IncompleteWriteError(decisions, len(still_deferred))


def insert(
    connection: DriverConnection,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[Sequence[Any]],
    key_length: int,
    on_conflict: str = "",
) -> None:
    """Inserts the rows in order, and raises IncompleteWriteError unless the database confirms each of them.

    The first `key_length` columns are the table's unique key. A row that `on_conflict` passes over is confirmed by
    finding its key in the table.
    """
    if not rows:
        return
    key = columns[:key_length]
    unconfirmed = Counter(tuple(row[:key_length]) for row in rows)
    unconfirmed -= Counter(_inserted(connection, table, columns, rows, f"{on_conflict} RETURNING {_quoted(key)}"))
    if unconfirmed and on_conflict:
        query = f"SELECT {_quoted(key)} FROM {table.name} WHERE {_among(connection, key[0])}"
        found = connection.execute(query, _listed({values[0] for values in unconfirmed})).fetchall()
        # A key with a null in it conflicts with nothing, so no stored row can stand for it.
        unconfirmed -= Counter(tuple(values) for values in found if None not in values)
    if unconfirmed:
        raise IncompleteWriteError(table, unconfirmed.total())


def _inserted(
    connection: DriverConnection, table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]], ending: str
) -> list[tuple[Any, ...]]:
    """Gives what the statements return. A column that is null in all rows is left out, since binding a null is slow."""
    filled = {
        name: values
        for name, values in zip(columns, zip(*rows, strict=True), strict=True)
        if values[0] is not None or values.count(None) < len(values)
    }
    if connection.dialect == "postgresql":
        document = orjson.dumps([dict(zip(filled, row, strict=True)) for row in zip(*filled.values(), strict=True)])
        statement = _from_json(table.name, tuple(filled), ending)
        return list(map(tuple, connection.execute(statement, (document.decode(),)).fetchall()))
    returned: list[tuple[Any, ...]] = []
    values, step = tuple(chain.from_iterable(zip(*filled.values(), strict=True))), ROWS_A_STATEMENT * len(filled)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        statement = _from_values(table.name, tuple(filled), len(part) // len(filled), ending)
        returned += map(tuple, connection.execute(statement, part).fetchall())
    return returned


def _among(connection: DriverConnection, column: str) -> str:
    """A condition that takes its values as one parameter, which `_listed` makes."""
    return _AMONG[connection.dialect].format(column=column)


def _listed(values: Collection[str]) -> tuple[str]:
    return (orjson.dumps(list(values)).decode(),)


@lru_cache(8 * ROWS_A_STATEMENT)
def _from_values(table: str, columns: tuple[str, ...], count: int, ending: str) -> str:
    row = f"({', '.join('?' * len(columns))})"
    return f"INSERT INTO {table} ({_quoted(columns)}) VALUES {', '.join([row] * count)} {ending}"


@cache
def _from_json(table: str, columns: tuple[str, ...], ending: str) -> str:
    source = f"SELECT {_quoted(columns)} FROM json_populate_recordset(NULL::{table}, %s::json)"
    return f"INSERT INTO {table} ({_quoted(columns)}) {source} {ending}"


def _quoted(columns: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)

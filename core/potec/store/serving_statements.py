"""The SQL of a group commit, written out for each database.

A statement carries many rows, since each one costs a round trip while the requests wait.
"""

from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from itertools import chain
from typing import Any

import orjson
from sqlalchemy import Table

from potec.store.appender import Appender
from potec.store.logs import visible
from potec.store.tables.logs import decisions

ROWS_A_STATEMENT = 64  # SQLite keeps a prepared statement for each number of rows
_AMONG = {
    "sqlite": "decision_id IN (SELECT value FROM json_each(?))",
    "postgresql": "decision_id = ANY(ARRAY(SELECT json_array_elements_text(%s::json)))",
}
_IDS = {"sqlite": "json_group_array(decision_id)", "postgresql": "coalesce(json_agg(decision_id), '[]')::text"}


@cache
def visible_sql(table: Table) -> str:
    return str(visible(table).compile(compile_kwargs={"literal_binds": True}))


def stored_ids(appender: Appender, ids: Collection[str], *, visible_only: bool) -> set[str]:
    """Those of the ids that a decision has."""
    if not ids:
        return set()
    query = f"SELECT {_IDS[appender.dialect]} FROM decisions WHERE {_AMONG[appender.dialect]}"
    if visible_only:
        query += f" AND ({visible_sql(decisions)})"
    return set(orjson.loads(appender.run(query, (orjson.dumps(list(ids)).decode(),)).fetchall()[0][0]))


def activate(appender: Appender, ids: Collection[str]) -> None:
    if ids:
        statement = f"UPDATE decisions SET deferred = false WHERE deferred AND {_AMONG[appender.dialect]}"
        appender.run(statement, (orjson.dumps(list(ids)).decode(),))


def insert(
    appender: Appender, table: Table, columns: Sequence[str], rows: Sequence[Sequence[Any]], on_conflict: str = ""
) -> None:
    """Inserts the rows in order. A column that is null in all of them is left out, since binding a null is slow."""
    if not rows:
        return
    filled = {
        name: values
        for name, values in zip(columns, zip(*rows, strict=True), strict=True)
        if values[0] is not None or values.count(None) < len(values)
    }
    if appender.dialect == "postgresql":
        document = orjson.dumps([dict(zip(filled, row, strict=True)) for row in zip(*filled.values(), strict=True)])
        appender.run(_from_json(table.name, tuple(filled), on_conflict), (document.decode(),))
        return
    values, step = tuple(chain.from_iterable(zip(*filled.values(), strict=True))), ROWS_A_STATEMENT * len(filled)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        appender.run(_from_values(table.name, tuple(filled), len(part) // len(filled), on_conflict), part)


@lru_cache(8 * ROWS_A_STATEMENT)
def _from_values(table: str, columns: tuple[str, ...], count: int, on_conflict: str) -> str:
    row = f"({', '.join('?' * len(columns))})"
    return f"INSERT INTO {table} ({_quoted(columns)}) VALUES {', '.join([row] * count)} {on_conflict}"


@cache
def _from_json(table: str, columns: tuple[str, ...], on_conflict: str) -> str:
    source = f"SELECT {_quoted(columns)} FROM json_populate_recordset(NULL::{table}, %s::json)"
    return f"INSERT INTO {table} ({_quoted(columns)}) {source} {on_conflict}"


def _quoted(columns: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)

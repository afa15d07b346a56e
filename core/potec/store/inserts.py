"""INSERT statements that carry many rows each, written out for each database's driver."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import orjson
from sqlalchemy import Dialect, Table


def insert_statements(
    dialect: Dialect,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[Sequence[Any]],
    *,
    constants: Mapping[str, Any],
    ending: str,
    max_sqlite_rows: int,
) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """The statements that insert the rows in order, each with its parameters.

    `constants` are further columns that are alike in all rows. `ending` holds any ON CONFLICT or RETURNING clause.
    """
    if dialect.name == "postgresql":
        # COPY cannot pass over a conflict, so it would need a temporary table, which not every role may create.
        records = [dict(zip(columns, row, strict=True)) for row in rows]
        document = orjson.dumps(records, option=orjson.OPT_SERIALIZE_NUMPY).decode()
        yield _from_json(dialect, table, tuple(columns), tuple(constants), ending), (*constants.values(), document)
        return
    for start in range(0, len(rows), max_sqlite_rows):
        part = rows[start : start + max_sqlite_rows]
        statement = _from_values(table, tuple(columns), tuple(constants), len(part), ending)
        yield statement, (*constants.values(), *chain.from_iterable(part))


def quoted(columns: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)


@lru_cache(512)
def _from_json(
    dialect: Dialect, table: Table, columns: tuple[str, ...], constants: tuple[str, ...], ending: str
) -> str:
    types = ", ".join(f'"{name}" {table.c[name].type.compile(dialect)}' for name in columns)
    source = f"SELECT *{', %s' * len(constants)} FROM json_to_recordset(%s::json) AS given ({types})"
    return f"INSERT INTO {table.name} ({quoted(columns + constants)}) {source} {ending}"


@lru_cache(512)
def _from_values(table: Table, columns: tuple[str, ...], constants: tuple[str, ...], rows: int, ending: str) -> str:
    row = f"({', '.join('?' * len(columns))})"
    source = f"VALUES {', '.join([row] * rows)}"
    if constants:  # without a WHERE, SQLite would read the ON of ON CONFLICT as a join's
        source = f"SELECT *{', ?' * len(constants)} FROM ({source}) WHERE true"
    return f"INSERT INTO {table.name} ({quoted(columns + constants)}) {source} {ending}"

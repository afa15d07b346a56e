"""The SQL of a group commit. A statement carries many rows, since each one costs a round trip while requests wait."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any

import orjson
from sqlalchemy import Table

from potec.errors import PotecError
from potec.store.driver_connection import DriverConnection
from potec.store.inserts import insert_statements, quoted
from potec.store.logs import visible
from potec.store.tables.logs import decisions

_MAX_STATEMENT_ROWS = 64  # SQLite keeps a prepared statement for each number of rows
_IN_JSON_LIST = {
    "sqlite": "IN (SELECT value FROM json_each(?))",
    "postgresql": "= ANY(ARRAY(SELECT json_array_elements_text(%s::json)))",
}
_IN_JSON_KEYS = _IN_JSON_LIST | {"postgresql": "= ANY(ARRAY(SELECT json_array_elements_text(%s::json)::bigint))"}
_IDS_AS_JSON = {"sqlite": "json_group_array(decision_id)", "postgresql": "coalesce(json_agg(decision_id), '[]')::text"}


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


def adopting(table: Table, unique_key: str, columns: Sequence[str]) -> str:
    """The ON CONFLICT clause for a row that may have been sent or imported before.

    An import may yet be undone, so a row that we acknowledge stops belonging to it. The first values of the `columns`
    count, unless they came from an import that has not finished.
    """
    values = "".join(
        f'"{name}" = CASE WHEN {visible_sql(table)} THEN {table.name}."{name}" ELSE excluded."{name}" END, '
        for name in columns
    )
    return f"ON CONFLICT {unique_key} DO UPDATE SET {values}import_key = NULL WHERE {table.name}.import_key IS NOT NULL"


def stored_ids(connection: DriverConnection, ids: Collection[str], *, visible_only: bool) -> set[str]:
    """Those of the ids that a decision has."""
    if not ids:
        return set()
    query = f"SELECT {_IDS_AS_JSON[connection.dialect.name]} FROM decisions WHERE decision_id IN_LIST"
    if visible_only:
        query += f" AND ({visible_sql(decisions)})"
    return set(orjson.loads(fetch(connection, query, ids)[0][0]))


def activate(connection: DriverConnection, ids: set[str]) -> None:
    """Raises IncompleteWriteError if one of these decisions stays deferred."""
    if not ids:
        return
    update = "UPDATE decisions SET deferred = false WHERE deferred AND decision_id IN_LIST RETURNING decision_id"
    unchanged = ids - {decision_id for (decision_id,) in fetch(connection, update, ids)}
    if unchanged:  # they should have been active already
        query = "SELECT decision_id FROM decisions WHERE deferred AND decision_id IN_LIST"
        if still_deferred := fetch(connection, query, unchanged):
            raise IncompleteWriteError(decisions, len(still_deferred))


def insert(
    connection: DriverConnection,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[tuple[Any, ...]],
    key_length: int,
    on_conflict: str = "",
    returning: Sequence[str] = (),
) -> list[Any]:
    """Inserts the rows in order, and raises IncompleteWriteError unless the database confirms each of them.

    The first `key_length` columns are the table's unique key. A row that `on_conflict` passes over is confirmed by
    finding its key in the table. For each row that was written, it gives the key and then the `returning` columns.
    """
    if not rows:
        return []
    key_columns = quoted(columns[:key_length])
    # A column that is null in all rows is left out, since binding a null is slow.
    filled = {
        name: values
        for name, values in zip(columns, zip(*rows, strict=True), strict=True)
        if values[0] is not None or values.count(None) < len(values)
    }
    statements = insert_statements(
        connection.dialect,
        table,
        tuple(filled),
        list(zip(*filled.values(), strict=True)),
        constants={},
        ending=f"{on_conflict} RETURNING {quoted([*columns[:key_length], *returning])}",
        max_sqlite_rows=_MAX_STATEMENT_ROWS,
    )
    written = [row for statement, values in statements for row in connection.execute(statement, values).fetchall()]
    returned = [row[:key_length] for row in written] if returning else written
    sent = [row[:key_length] for row in rows]
    if returned == sent:  # the usual case, which needs no counting
        return written
    unconfirmed = Counter(sent) - Counter(returned)
    if unconfirmed and on_conflict:
        query = f"SELECT {key_columns} FROM {table.name} WHERE {columns[0]} IN_LIST"
        found = fetch(connection, query, {key[0] for key in unconfirmed})
        # A key with a null in it conflicts with nothing, so no stored row can stand for it.
        unconfirmed -= Counter(key for key in found if None not in key)
    if unconfirmed:
        raise IncompleteWriteError(table, unconfirmed.total())
    return written


def fetch(connection: DriverConnection, statement: str, values: Collection[str | int | None]) -> Sequence[Any]:
    """Runs a statement in which IN_LIST means "is one of the values". They are sent as one parameter, a JSON list."""
    in_list = _IN_JSON_KEYS if type(next(iter(values))) is int else _IN_JSON_LIST
    statement = statement.replace("IN_LIST", in_list[connection.dialect.name])
    return connection.execute(statement, (orjson.dumps(list(values)).decode(),)).fetchall()

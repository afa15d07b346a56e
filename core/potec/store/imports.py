"""An import's rows are committed in pieces, and one last small commit makes them all visible."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import orjson
from sqlalchemy import ColumnElement, Table, func, select

from potec.errors import ConflictError
from potec.records import Json
from potec.store import bulk
from potec.store.database import Database, DatabaseUnavailableError
from potec.store.logs import visible
from potec.store.tables.base import metadata
from potec.store.tables.catalogue import actions
from potec.store.tables.logs import (
    decisions,
    eligibilities,
    import_summaries,
    imports,
    position_bases,
    rewards,
    sources,
)

UniqueKey = tuple[str, ...]  # a decision's id, and for a reward its own id too
_UNIQUE_COLUMNS = {decisions.name: ("decision_id",), rewards.name: ("decision_id", "reward_id")}


class Chunk(NamedTuple):
    columns: dict[str, Sequence[Any]]
    shared: dict[str, Any]  # the columns in which all the rows agree
    eligibilities: dict[str, str]  # the bodies that the rows name, by digest

    def keys(self, table: Table) -> list[UniqueKey]:
        return list(zip(*(self.columns[name] for name in _UNIQUE_COLUMNS[table.name]), strict=True))

    def rows(self) -> Iterator[Json]:
        for values in zip(*self.columns.values(), strict=True):
            yield dict(zip(self.columns, values, strict=True), **self.shared)

    def take(self, indexes: Sequence[int]) -> "Chunk":
        columns: dict[str, Sequence[Any]] = {
            name: [values[index] for index in indexes] for name, values in self.columns.items()
        }
        return self._replace(columns=columns)


class Summary(NamedTuple):
    """What the list of imports shows, and what an undo needs to know."""

    source: str | None = None
    stored: int | None = None
    relies_on: frozenset[int] = frozenset()  # earlier imports whose rows this one found stored
    catalogue_version: int | None = None


class PositionBase(NamedTuple):
    import_key: int
    base: int


class Import:
    def __init__(self, db: Database, table: Table, now: float) -> None:
        self._db, self._table = db, table
        with db.append() as connection:
            self.after_key: int = connection.scalar(select(func.max(table.c.key))) or 0
            connection.execute(imports.insert().values(kind=table.name, after_key=self.after_key, started=now))
            self.key: int = connection.execute(select(func.max(imports.c.key))).scalar_one()

    def add(self, piece: Chunk) -> int:
        """Counts the rows that were new."""
        rows, shared = list(zip(*piece.columns.values(), strict=True)), piece.shared | {"import_key": self.key}
        with self._db.append() as connection:
            bulk.insert_new(connection, eligibilities, ("digest", "body"), sorted(piece.eligibilities.items()))
            return bulk.insert_new(connection, self._table, list(piece.columns), rows, shared)

    def stored_rows(self, piece: Chunk) -> dict[UniqueKey, Json]:
        return stored_rows(self._db, self._table, piece, self.key)

    def finish(
        self,
        bookmarks: Sequence[tuple[str, Any]],
        now: float,
        summary: Summary | None = None,
        bases: Mapping[str, int] | None = None,
    ) -> None:
        """`bookmarks` say, for the identity of each source, what will tell its rows when they come again.

        `bases` say, for each layout of columns, what its positions counted from.
        """
        summary = summary or Summary()
        summary_row = summary._asdict() | {"relies_on": orjson.dumps(sorted(summary.relies_on)).decode()}
        rows = [(self.key, identity, orjson.dumps(memory).decode()) for identity, memory in bookmarks]
        with self._db.append() as connection:
            if not connection.execute(imports.update().where(imports.c.key == self.key).values(finished=now)).rowcount:
                raise ConflictError("The import lost its lock on the database, and stored nothing. Run it again.")
            bulk.insert_new(connection, sources, ("import_key", "identity", "memory"), rows)
            connection.execute(import_summaries.insert().values(import_key=self.key, **summary_row))
            for layout, base in (bases or {}).items():
                connection.execute(position_bases.insert().values(layout=layout, import_key=self.key, base=base))


def record_catalogue_import(db: Database, summary: Summary, met_stored: bool, now: float) -> int:
    """Lists an import of actions once it has made its version, and gives its key.

    If it `met_stored` actions, it relies on the imports of actions before it, any of which may have put those.
    """
    with exclusive(db), begin(db, actions, now) as running:
        if met_stored:
            earlier = select(imports.c.key).where(imports.c.kind == actions.name, imports.c.key < running.key)
            with db.read() as connection:
                keys = connection.scalars(earlier.where(imports.c.key >= _last_reliant_catalogue_import()))
                summary = summary._replace(relies_on=frozenset(keys))
        running.finish([], now, summary)
    return running.key


def _last_reliant_catalogue_import() -> ColumnElement[int]:
    """It relies on all that came before it, so a later one need not name those again."""
    s = import_summaries.c
    newest = select(func.max(s.import_key)).where(s.catalogue_version.is_not(None), s.relies_on != "[]")
    return func.coalesce(newest.scalar_subquery(), 0)


@contextmanager
def exclusive(db: Database) -> Iterator[None]:
    """Waits for any other import, and clears what a killed import or undo left."""
    with db.lock("import", wait=True):
        undoing = select(import_summaries.c.import_key).where(import_summaries.c.undoing)
        with db.read() as connection:
            abandoned = connection.execute(select(imports).where(imports.c.finished.is_(None))).all()
            half_undone = connection.execute(select(imports).where(imports.c.key.in_(undoing))).all()
        for row in half_undone:
            delete_rows(db, metadata.tables[row.kind], row.key, row.after_key)
        for row in abandoned:
            _discard(db, metadata.tables[row.kind], row.key, row.after_key)
        yield


@contextmanager
def begin(db: Database, table: Table, now: float) -> Iterator[Import]:
    """Call it inside `exclusive`, and `finish` the import before leaving."""
    running = Import(db, table, now)
    try:
        yield running
    except DatabaseUnavailableError:
        raise  # the next import clears up; and a last commit that seemed to fail may have gone through
    except Exception:
        with suppress(DatabaseUnavailableError):
            _discard(db, table, running.key, running.after_key)
        raise


def _discard(db: Database, table: Table, key: int, after_key: int) -> None:
    delete_rows(db, table, key, after_key)
    forget(db, key)


def delete_rows(db: Database, table: Table, key: int, after_key: int) -> None:
    """Deletes the logs or rewards that an import stored, and the memory of its sources."""
    with db.append() as connection:
        for memory in (sources, position_bases):
            connection.execute(memory.delete().where(memory.c.import_key == key))
    if table is not actions:  # the catalogue keeps its history
        bulk.delete(db, table, table.c.import_key == key, after_key)


def forget(db: Database, key: int) -> None:
    """Takes an import whose rows are gone off the list."""
    with db.append() as connection:
        connection.execute(import_summaries.delete().where(import_summaries.c.import_key == key))
        connection.execute(imports.delete().where(imports.c.key == key))


def bookmarks(db: Database, identities: Collection[str], limit: int | None = None) -> list[Any]:
    """What finished imports remembered of these sources, newest first."""
    query = select(sources.c.memory).where(sources.c.identity.in_(identities)).order_by(sources.c.key.desc())
    with db.read() as connection:
        return [orjson.loads(memory) for memory in connection.scalars(query.limit(limit))]


def last_imports_of(db: Database, identities: Collection[str]) -> set[int]:
    """For each of these sources, the key of the last import that remembered it."""
    last = select(func.max(sources.c.import_key)).group_by(sources.c.identity)
    keys: set[int] = set()
    for piece in bulk.chunks(identities):
        with db.read() as connection:
            keys.update(connection.scalars(last.where(sources.c.identity.in_(piece))))
    return keys


def earlier_position_bases(db: Database, layout: str) -> list[PositionBase]:
    """Newest first."""
    p = position_bases.c
    query = select(p.import_key, p.base).where(p.layout == layout).order_by(p.import_key.desc())
    with db.read() as connection:
        return [PositionBase(*row) for row in connection.execute(query)]


def stored_rows(db: Database, table: Table, piece: Chunk, running: int | None = None) -> dict[UniqueKey, Json]:
    """The stored rows of the piece's decisions, by their unique keys. Those of the `running` import count too."""
    stored = visible(table) if running is None else visible(table) | (table.c.import_key == running)
    query = select(table).where(table.c.decision_id.in_(set(piece.columns["decision_id"])), stored)
    with bulk.by_index(db.read()) as connection, connection.execute(query) as result:
        names = list(result.keys())
        rows = [dict(zip(names, values, strict=True)) for values in result.cursor.fetchall()]
    return {tuple(row[name] for name in _UNIQUE_COLUMNS[table.name]): row for row in rows}


def stored_decision_ids(db: Database, decision_ids: Collection[str]) -> set[str]:
    query = select(decisions.c.decision_id).where(decisions.c.decision_id.in_(decision_ids), visible(decisions))
    with bulk.by_index(db.read()) as connection:
        return set(connection.scalars(query))


def sent_rewards(db: Database, decision_ids: Collection[str]) -> dict[str, list[float]]:
    """The rewards that came after these decisions, for those that have any."""
    r = rewards.c
    query = select(r.decision_id, r.reward).where(r.decision_id.in_(decision_ids), visible(rewards))
    sent: dict[str, list[float]] = {}
    with bulk.by_index(db.read()) as connection:
        for decision_id, reward in connection.execute(query):
            sent.setdefault(decision_id, []).append(reward)
    return sent


def rewarded_before(db: Database, key: int) -> int:
    """How many of the decisions that this import sent rewards to had one already."""
    earlier = rewards.alias("earlier")
    had_one = select(earlier.c.key).where(
        earlier.c.decision_id == rewards.c.decision_id, func.coalesce(earlier.c.import_key, 0) != key
    )
    after_key = select(imports.c.after_key).where(imports.c.key == key).scalar_subquery()
    query = (
        select(func.count(rewards.c.decision_id.distinct()))
        .join_from(rewards, decisions, decisions.c.decision_id == rewards.c.decision_id)
        .where(rewards.c.key > after_key, rewards.c.import_key == key)
        .where(decisions.c.reward.is_not(None) | had_one.exists())
    )
    with db.read() as connection:
        return connection.scalar(query) or 0

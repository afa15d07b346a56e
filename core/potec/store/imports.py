"""An import's rows are committed in pieces, and one last small commit makes them all visible."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Table, func, select

from potec.errors import ConflictError
from potec.store import bulk
from potec.store.database import Database, DatabaseUnavailableError
from potec.store.logs import visible
from potec.store.tables.base import metadata
from potec.store.tables.logs import decisions, eligibilities, imports, rewards, sources


class Piece(NamedTuple):
    columns: dict[str, Sequence[Any]]
    shared: dict[str, Any]  # the columns in which all the rows agree
    eligibilities: dict[str, str]  # the bodies that the rows name, by digest


class Import:
    def __init__(self, db: Database, table: Table, now: float) -> None:
        self._db, self._table = db, table
        with db.append() as connection:
            self.after_key: int = connection.scalar(select(func.max(table.c.key))) or 0
            connection.execute(imports.insert().values(kind=table.name, after_key=self.after_key, started=now))
            self.key: int = connection.execute(select(func.max(imports.c.key))).scalar_one()

    def add(self, piece: Piece) -> int:
        """Counts the rows that were new."""
        rows, shared = list(zip(*piece.columns.values(), strict=True)), piece.shared | {"import_key": self.key}
        with self._db.append() as connection:
            bulk.insert_new(connection, eligibilities, ("digest", "body"), sorted(piece.eligibilities.items()))
            return bulk.insert_new(connection, self._table, list(piece.columns), rows, shared)

    def finish(self, memories: Sequence[tuple[str, Any]], now: float) -> None:
        """`memories` say, for the identity of each source, what will tell its rows when they come again."""
        rows = [(self.key, identity, orjson.dumps(memory).decode()) for identity, memory in memories]
        with self._db.append() as connection:
            if not connection.execute(imports.update().where(imports.c.key == self.key).values(finished=now)).rowcount:
                raise ConflictError("The import lost its lock on the database, and stored nothing. Run it again.")
            bulk.insert_new(connection, sources, ("import_key", "identity", "memory"), rows)


@contextmanager
def exclusive(db: Database) -> Iterator[None]:
    """Waits for any other import, and clears what a killed one left."""
    with db.lock("import", wait=True):
        with db.read() as connection:
            abandoned = connection.execute(select(imports).where(imports.c.finished.is_(None))).all()
        for row in abandoned:
            _discard(db, metadata.tables[row.kind], row.key, row.after_key)
        yield


@contextmanager
def begun(db: Database, table: Table, now: float) -> Iterator[Import]:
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
    bulk.delete(db, table, table.c.import_key == key, after_key)
    with db.append() as connection:
        connection.execute(imports.delete().where(imports.c.key == key))


def memories(db: Database, identities: Collection[str], most: int | None = None) -> list[Any]:
    """What finished imports remembered of these sources, newest first."""
    query = select(sources.c.memory).where(sources.c.identity.in_(identities)).order_by(sources.c.key.desc())
    with db.read() as connection:
        return [orjson.loads(memory) for memory in connection.scalars(query.limit(most))]


def stored_decisions(db: Database, decision_ids: Collection[str]) -> set[str]:
    query = select(decisions.c.decision_id).where(decisions.c.decision_id.in_(decision_ids), visible(decisions))
    with bulk.by_index(db.read()) as connection:
        return set(connection.scalars(query))


def stored_rewards(db: Database, decision_ids: Collection[str]) -> set[tuple[str, str | None]]:
    """The decision's id and the reward's id, of each reward of these decisions."""
    r = rewards.c
    query = select(r.decision_id, r.reward_id).where(r.decision_id.in_(decision_ids), visible(rewards))
    with bulk.by_index(db.read()) as connection:
        return {(decision_id, reward_id) for decision_id, reward_id in connection.execute(query)}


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

"""What the service writes. Many requests share one transaction, and each has its own outcome."""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import orjson
from sqlalchemy import ColumnElement, Connection, select, update
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import IntegrityError

from potec.store.database import Database
from potec.store.logs import visible
from potec.store.tables.logs import decisions, eligibilities, rewards

ROWS_A_STATEMENT = 128  # SQLite keeps a prepared statement for each number of rows
IDS_A_QUERY = 5000
ATTEMPTS = 3


class DecisionRow(NamedTuple):
    """A row of `decisions`."""

    decision_id: str
    time: float
    context: str
    action: str
    propensity: float
    cluster: str | None
    cluster_propensity: float | None
    cluster_map: str | None
    model: str | None
    catalogue_version: int
    exploration: float
    model_probability: float | None
    trial: int | None
    eligibility: str | None
    deferred: bool
    request: str | None
    slate_id: str | None
    position: int | None
    earlier: str | None


class Decisions(NamedTuple):
    """One request's rows, stored together or not at all. Refused when one of their ids is taken."""

    rows: list[DecisionRow]
    eligibility: tuple[str, str] | None  # digest and body
    named: bool  # by the client, so that the ids may be taken


class Reward(NamedTuple):
    """Refused when its decision is unknown."""

    decision_id: str
    reward_id: str | None
    reward: float
    time: float


class Activation(NamedTuple):
    """Refused when its decision is unknown."""

    decision_id: str


Write = Decisions | Reward | Activation


def commit(db: Database, writes: Sequence[Write], wanted: Callable[[], bool]) -> list[bool] | None:
    """Whether each write was accepted; None, with nothing stored, if no longer `wanted` when it is time to commit."""
    for attempts_left in reversed(range(ATTEMPTS)):
        try:
            with db.append() as connection:
                accepted = _store(connection, writes)
                if wanted():
                    return accepted
                connection.rollback()
                return None
        except IntegrityError:  # another process took an id between the look and the insert
            if not attempts_left:
                raise
    raise AssertionError("unreachable")


def served_rows(db: Database, decision_ids: Collection[str]) -> dict[str, DecisionRow]:
    """Those of the decisions that the service made, as opposed to imported ones."""
    query = select(*(decisions.c[name] for name in DecisionRow._fields)).where(
        decisions.c.decision_id.in_(decision_ids), decisions.c.import_key.is_(None)
    )
    with db.read() as connection:
        return {row.decision_id: DecisionRow(*row) for row in connection.execute(query)}


def eligibility_body(db: Database, digest: str) -> str:
    with db.read() as connection:
        body: str = connection.execute(
            select(eligibilities.c.body).where(eligibilities.c.digest == digest)
        ).scalar_one()
    return body


def _store(connection: Connection, writes: Sequence[Write]) -> list[bool]:
    made = [write for write in writes if isinstance(write, Decisions)]
    fresh = _store_decisions(connection, made) if made else []
    if len(made) == len(writes):
        return fresh
    named = {write.decision_id for write in writes if not isinstance(write, Decisions)}
    known = _existing(connection, named, visible(decisions))
    _store_rewards(connection, [write for write in writes if isinstance(write, Reward) and write.decision_id in known])
    if activated := known.intersection(write.decision_id for write in writes if isinstance(write, Activation)):
        waiting = update(decisions).where(decisions.c.decision_id.in_(activated), decisions.c.deferred)
        connection.execute(waiting.values(deferred=False))
    outcomes = iter(fresh)
    return [next(outcomes) if isinstance(write, Decisions) else write.decision_id in known for write in writes]


def _store_decisions(connection: Connection, made: list[Decisions]) -> list[bool]:
    taken = _existing(connection, {row.decision_id for write in made if write.named for row in write.rows})
    fresh = [not write.named or _claim(write, taken) for write in made]
    stored = [write for write, is_fresh in zip(made, fresh, strict=True) if is_fresh]
    stored.sort(key=lambda write: write.rows[0].decision_id)  # two replicas lock ids in one order, and cannot deadlock
    if bodies := dict(write.eligibility for write in stored if write.eligibility):
        statement = _upsert(connection)(eligibilities).on_conflict_do_nothing()
        connection.execute(statement, [{"digest": digest, "body": bodies[digest]} for digest in sorted(bodies)])
    if rows := [row for write in stored for row in write.rows]:
        (_insert_sqlite if connection.dialect.name == "sqlite" else _insert_postgresql)(connection, rows)
    return fresh


def _claim(write: Decisions, taken: set[str]) -> bool:
    ids = [row.decision_id for row in write.rows]
    if free := taken.isdisjoint(ids):
        taken.update(ids)
    return free


def _existing(connection: Connection, ids: set[str], *conditions: ColumnElement[bool]) -> set[str]:
    listed, found = list(ids), set[str]()
    for start in range(0, len(listed), IDS_A_QUERY):
        among = decisions.c.decision_id.in_(listed[start : start + IDS_A_QUERY])
        found.update(connection.scalars(select(decisions.c.decision_id).where(among, *conditions)))
    return found


def _store_rewards(connection: Connection, sent: list[Reward]) -> None:
    once: dict[object, Reward] = {}
    for index, reward in enumerate(sent):
        once.setdefault(index if reward.reward_id is None else (reward.decision_id, reward.reward_id), reward)
    if not once:
        return
    statement = _upsert(connection)(rewards)
    # An unfinished import may yet be undone, so its copy of a reward cannot stand for one that we acknowledge.
    repeatable = statement.on_conflict_do_update(
        index_elements=["decision_id", "reward_id"],
        set_={"reward": statement.excluded.reward, "time": statement.excluded.time, "import_key": None},
        where=~visible(rewards),
    )
    connection.execute(repeatable, [reward._asdict() for reward in sorted(once.values(), key=itemgetter(0))])


def _upsert(connection: Connection) -> Callable[..., sqlite.Insert | postgresql.Insert]:
    return sqlite.insert if connection.dialect.name == "sqlite" else postgresql.insert


# Both inserts are one statement for many rows. A statement a row would hand the interpreter's lock back and forth
# between the writer and the event loop, which costs more than the writing does.
_COLUMNS = ", ".join(f'"{name}"' for name in DecisionRow._fields)
_INSERT = f"INSERT INTO decisions (propensity_source, {_COLUMNS})"


def _insert_sqlite(connection: Connection, rows: list[DecisionRow]) -> None:
    for start in range(0, len(rows), ROWS_A_STATEMENT):
        part = rows[start : start + ROWS_A_STATEMENT]
        connection.exec_driver_sql(_values_statement(len(part)), tuple(chain.from_iterable(part)))


@lru_cache(ROWS_A_STATEMENT)
def _values_statement(count: int) -> str:
    row = f"('served'{', ?' * len(DecisionRow._fields)})"
    return f"{_INSERT} VALUES {', '.join([row] * count)}"


def _insert_postgresql(connection: Connection, rows: list[DecisionRow]) -> None:
    document = orjson.dumps([dict(zip(DecisionRow._fields, row, strict=True)) for row in rows]).decode()
    statement = f"{_INSERT} SELECT 'served', {_COLUMNS} FROM json_populate_recordset(NULL::decisions, %s::json)"
    connection.exec_driver_sql(statement, (document,))

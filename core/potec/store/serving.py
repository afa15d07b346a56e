"""What the service writes. Many requests share one transaction, and each has its own outcome."""

from collections.abc import Callable, Collection, Sequence
from operator import itemgetter
from typing import NamedTuple

from sqlalchemy import select

from potec.store.database import Database, DatabaseUnavailableError
from potec.store.driver_connection import DriverConnection
from potec.store.serving_statements import activate, insert, stored_ids, visible_sql
from potec.store.tables.logs import decisions, eligibilities, rewards

ATTEMPTS = 3
# An import may yet be undone, so a reward that we acknowledge stops belonging to it. The first value counts, unless
# it came from an import that has not finished.
_REPEATED_REWARD = f"""ON CONFLICT (decision_id, reward_id) DO UPDATE SET
    reward = CASE WHEN {visible_sql(rewards)} THEN rewards.reward ELSE excluded.reward END,
    time = CASE WHEN {visible_sql(rewards)} THEN rewards.time ELSE excluded.time END,
    import_key = NULL
WHERE rewards.import_key IS NOT NULL"""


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
    propensity_source: str = "served"


class Decisions(NamedTuple):
    """One request's rows, stored together or not at all. Refused when one of their ids is taken."""

    rows: list[DecisionRow]
    eligibility: tuple[str, str] | None  # digest and body
    ids_from_client: bool  # by the client, so that the ids may be taken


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


class _UnwantedError(Exception):
    pass


def commit(connection: DriverConnection, writes: Sequence[Write], wanted: Callable[[], bool]) -> list[bool] | None:
    """Whether each write was accepted; None, with nothing stored, if no longer `wanted` when it is time to commit."""
    attempt = 0
    while True:
        accepted, attempt = None, attempt + 1
        try:
            with connection.transaction():
                accepted = _store(connection, writes)
                if not wanted():
                    raise _UnwantedError
            return accepted
        except _UnwantedError:
            return None
        except (connection.integrity_error, DatabaseUnavailableError):
            # Another replica took an id between the look and the insert, or an idle connection had died.
            # A failed commit is different: it may have gone through.
            if accepted is not None or attempt == ATTEMPTS or not wanted():
                raise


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


def _store(connection: DriverConnection, writes: Sequence[Write]) -> list[bool]:
    """Rows go in by the order of their ids, so that two replicas lock them in one order and cannot deadlock."""
    fresh = _store_decisions(connection, [write for write in writes if isinstance(write, Decisions)])
    if len(fresh) == len(writes):
        return fresh
    named = {write.decision_id for write in writes if not isinstance(write, Decisions)}
    known = stored_ids(connection, named, visible_only=True)
    _store_rewards(connection, [write for write in writes if isinstance(write, Reward) and write.decision_id in known])
    activate(connection, known.intersection(write.decision_id for write in writes if isinstance(write, Activation)))
    outcomes = iter(fresh)
    return [next(outcomes) if isinstance(write, Decisions) else write.decision_id in known for write in writes]


def _store_decisions(connection: DriverConnection, made: list[Decisions]) -> list[bool]:
    named = {row.decision_id for write in made if write.ids_from_client for row in write.rows}
    taken = stored_ids(connection, named, visible_only=False)
    fresh = [not write.ids_from_client or _claim(write, taken) for write in made]
    stored = [write for write, is_fresh in zip(made, fresh, strict=True) if is_fresh]
    stored.sort(key=lambda write: write.rows[0].decision_id)
    bodies = sorted(dict(write.eligibility for write in stored if write.eligibility).items())
    insert(connection, eligibilities, ("digest", "body"), bodies, key_length=1, on_conflict="ON CONFLICT DO NOTHING")
    insert(connection, decisions, DecisionRow._fields, [row for write in stored for row in write.rows], key_length=1)
    return fresh


def _claim(write: Decisions, taken: set[str]) -> bool:
    ids = [row.decision_id for row in write.rows]
    if free := taken.isdisjoint(ids):
        taken.update(ids)
    return free


def _store_rewards(connection: DriverConnection, sent: list[Reward]) -> None:
    once: dict[object, Reward] = {}
    for index, reward in enumerate(sent):
        once.setdefault(index if reward.reward_id is None else (reward.decision_id, reward.reward_id), reward)
    rows = sorted(once.values(), key=itemgetter(0))
    insert(connection, rewards, Reward._fields, rows, key_length=2, on_conflict=_REPEATED_REWARD)

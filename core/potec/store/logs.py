"""Reads decisions together with their rewards, as logs."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, Self

import orjson
from sqlalchemy import ColumnElement, Connection, Table, and_, case, func, or_, select

from potec.errors import NotFoundError
from potec.records import Action, Eligibility, Json, Log
from potec.store import bulk
from potec.store.database import Database
from potec.store.eligibility import EligibilityReader, eligibility_record
from potec.store.eligibility import eligibility_row as eligibility_row
from potec.store.tables.logs import decisions, imports, rewards

if TYPE_CHECKING:
    from potec.settings import Aggregation, Settings

# Fields that name things in the history of the database that made the decision, and in no other.
ORIGIN_FIELDS = ("model", "model_probability", "trial", "catalogue_version", "exploration")

_CHUNK_ROWS = 4000
_CHUNK_BYTES = 16 * 2**20
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_COLUMNS = (
    *("key", "context", "eligibility", "decision_id", "action", "reward", "propensity", "time", "weight"),
    *("cluster", "cluster_propensity", "cluster_map", "slate_id", "position", *ORIGIN_FIELDS),
    *("propensity_source", "deferred", "settled", "earlier", "origin"),
)
_AGGREGATE: dict[str, Callable[[list[float]], float]] = {
    "first": lambda sent: sent[0],
    "last": lambda sent: sent[-1],
    "max": max,
    "sum": lambda sent: total if math.isfinite(total := sum(sent)) else math.copysign(sys.float_info.max, total),
}


@dataclass(frozen=True, slots=True)
class RewardRules:
    window: float = 600  # seconds
    default: float = 0
    aggregation: "Aggregation" = "first"

    @classmethod
    def of(cls, settings: "Settings") -> Self:
        return cls(settings.reward_window_seconds, settings.default_reward, settings.reward_aggregation)


@dataclass(slots=True)
class ForeignLog(Log):
    """A decision that a model made elsewhere. Its `model` is None, so that no replay or trial takes it for ours."""

    origin: Json | None = None  # the `ORIGIN_FIELDS` that it came with


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The rows stored so far. A key alone cannot say that: an import's rows appear late, below keys already seen."""

    last_key: int
    last_import: int
    last_reward: int


def snapshot(db: Database) -> Snapshot:
    newest = (select(func.max(table.c.key)).scalar_subquery() for table in (decisions, rewards))
    with db.read() as connection:
        last_import, last_key, last_reward = connection.execute(select(_last_import(), *newest)).one()
    return Snapshot(last_key or 0, last_import, last_reward or 0)


def visible(table: Table, at: Snapshot | None = None) -> ColumnElement[bool]:
    """Leaves out the rows of an unfinished import. Every query of `decisions` or `rewards` needs it."""
    return or_(table.c.import_key.is_(None), table.c.import_key <= (at.last_import if at else _last_import()))


def trainable(rules: RewardRules, now: float) -> ColumnElement[bool]:
    """Whether a row of `decisions` can be learned from."""
    return visible(decisions) & _final(rules, now)


def reward_of(rules: RewardRules) -> ColumnElement[float]:
    """The reward of a row of `decisions`, as `read` would give it, for queries that add rewards up."""
    r, own = rewards.c, decisions.c.reward
    sent = select(r.reward).where(r.decision_id == decisions.c.decision_id, visible(rewards)).correlate(decisions)
    if rules.aggregation == "first":
        return func.coalesce(own, sent.order_by(r.time, r.key).limit(1).scalar_subquery(), rules.default)
    if rules.aggregation == "last":
        last = sent.order_by(r.time.desc(), r.key.desc()).limit(1).scalar_subquery()
        return func.coalesce(last, own, rules.default)
    if rules.aggregation == "sum":
        combined = func.sum(r.reward) + func.coalesce(own, 0)
    else:
        combined = case((own > func.max(r.reward), own), else_=func.max(r.reward))
    return func.coalesce(sent.with_only_columns(combined).scalar_subquery(), own, rules.default)


def _final(rules: RewardRules, now: float) -> ColumnElement[bool]:
    return ~decisions.c.deferred & or_(decisions.c.settled, decisions.c.time <= now - rules.window)


def _last_import() -> ColumnElement[int]:
    # Imports run one at a time, and each first clears any that was abandoned, so all those before this one finished.
    newest = select(imports.c.key).where(imports.c.finished.is_not(None)).order_by(imports.c.key.desc()).limit(1)
    return func.coalesce(newest.scalar_subquery(), 0)


def read(
    db: Database,
    rules: RewardRules,
    now: float,
    *,
    trainable_only: bool = True,
    after_key: int = 0,
    up_to_key: int | None = None,
    since: float | None = None,
    newest: int | None = None,
    model: str | None = None,
    at: Snapshot | None = None,
    unseen_by: Snapshot | None = None,
) -> Iterator[Log]:
    """Logs in key order, a short read at a time, as they stood `at` a snapshot or else when the reading began.

    `since` is a time. `newest` keeps so many of the otherwise chosen rows, by time and then by key.
    """
    at = at or snapshot(db)
    chosen = _choose(rules, now, trainable_only, up_to_key, since, model, at, unseen_by)
    if newest is not None:
        chosen &= _newest(db, chosen & (decisions.c.key > after_key), newest)
    return _logs(db, rules, now, chosen, after_key, at)


def count(
    db: Database,
    rules: RewardRules,
    now: float,
    *,
    trainable_only: bool = True,
    after_key: int = 0,
    up_to_key: int | None = None,
    since: float | None = None,
    newest: int | None = None,
    model: str | None = None,
    at: Snapshot | None = None,
    unseen_by: Snapshot | None = None,
) -> int:
    """How many logs `read` would give."""
    chosen = _choose(rules, now, trainable_only, up_to_key, since, model, at or snapshot(db), unseen_by)
    with db.read() as connection:
        total = connection.scalar(select(func.count()).where(chosen, decisions.c.key > after_key)) or 0
    return total if newest is None else min(total, newest)


def get(db: Database, decision_id: str, rules: RewardRules, now: float) -> Log:
    for log in _logs(db, rules, now, (decisions.c.decision_id == decision_id) & visible(decisions), 0, None):
        return log
    raise NotFoundError(f"No decision has the id {decision_id!r}.")


def logged_actions(db: Database, after_key: int = 0) -> Iterator[Action]:
    """Each action that was ever chosen, with the features and the catalogue's cluster that its last log gives it."""
    d = decisions.c
    last_keys = select(func.max(d.key)).where(d.key > after_key, visible(decisions)).group_by(d.action)
    with db.read() as connection:
        keys = sorted(connection.scalars(last_keys))
    reader = EligibilityReader(db)
    for piece in bulk.chunks(keys):
        query = select(d.action, d.cluster, d.cluster_map, d.eligibility).where(d.key.in_(piece)).order_by(d.key)
        with bulk.by_index(db.read()) as connection:
            rows = connection.execute(query).all()
        for row, eligibility in zip(rows, reader.each([row.eligibility for row in rows]), strict=True):
            offered = reversed((eligibility and eligibility.candidates) or ())
            action = next((c for c in offered if isinstance(c, Action) and c.action == row.action), Action(row.action))
            yield Action(row.action, action.features, action.cluster or (None if row.cluster_map else row.cluster))


def as_record(log: Log) -> Json:
    """The exported form, which an import reads back with the same meaning."""
    record = {
        "decision_id": log.decision_id,
        "time": None if log.time is None else format_time(log.time),
        "context": log.context,
        "action": log.action,
        "reward": log.reward,
        "propensity": log.propensity,
        "model": log.model,
        "propensity_source": log.propensity_source,
        "reward_source": log.reward_source,
    }
    for field in ("cluster", "cluster_propensity", "cluster_map", "slate_id", "position", "unfit"):
        if (value := getattr(log, field)) is not None:
            record[field] = value
    if isinstance(log, ForeignLog):
        record |= log.origin or {}
    elif log.model is not None or log.propensity_source == "served":
        record |= {field: value for field in ORIGIN_FIELDS if (value := getattr(log, field)) is not None}
    if log.weight != 1:
        record["weight"] = log.weight
    return record if log.eligibility is None else record | eligibility_record(log.eligibility)


def format_time(seconds: float) -> str:
    moment = _EPOCH + timedelta(seconds=seconds)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def _choose(
    rules: RewardRules,
    now: float,
    trainable_only: bool,
    up_to_key: int | None,
    since: float | None,
    model: str | None,
    at: Snapshot,
    unseen_by: Snapshot | None,
) -> ColumnElement[bool]:
    d = decisions.c
    conditions = [visible(decisions, at), d.key <= (at.last_key if up_to_key is None else min(up_to_key, at.last_key))]
    if trainable_only:
        conditions.append(_final(rules, now))
    if since is not None:
        conditions.append(d.time >= since)
    if model is not None:
        conditions.append(d.model == model)
    if unseen_by is not None:
        conditions.append(or_(d.key > unseen_by.last_key, d.import_key > unseen_by.last_import))
    return and_(*conditions)


def _newest(db: Database, chosen: ColumnElement[bool], rows: int) -> ColumnElement[bool]:
    d = decisions.c
    query = select(d.time, d.key).where(chosen).order_by(d.time.desc(), d.key.desc()).offset(rows).limit(1)
    with db.read() as connection:
        left_out = connection.execute(query).first()
    if left_out is None:
        return d.key > 0
    return or_(d.time > left_out.time, (d.time == left_out.time) & (d.key > left_out.key))


def _logs(
    db: Database, rules: RewardRules, now: float, chosen: ColumnElement[bool], after_key: int, at: Snapshot | None
) -> Iterator[Log]:
    query = select(*(decisions.c[name] for name in _COLUMNS)).where(chosen).order_by(decisions.c.key)
    reader, limit = EligibilityReader(db), 64
    while True:
        with bulk.by_index(db.read()) as connection:
            with connection.execute(query.where(decisions.c.key > after_key).limit(limit)) as result:
                rows = result.cursor.fetchall()  # the driver's own tuples, which are quicker to make and to unpack
            if not rows:
                return
            sent = _sent_rewards(connection, [row[3] for row in rows], at)
        yield from _assemble(rows, reader.each([row[2] for row in rows]), sent, rules, now)
        if len(rows) < limit:
            return
        after_key = rows[-1][0]
        limit = max(1, min(_CHUNK_ROWS, _CHUNK_BYTES * len(rows) // sum(len(row[1]) for row in rows)))


def _sent_rewards(connection: Connection, decision_ids: list[str], at: Snapshot | None) -> dict[str, list[float]]:
    """The rewards of each decision that has any, in the order of their times."""
    r, sent = rewards.c, dict[str, list[float]]()
    if at is None or at.last_reward:
        query = select(r.time, r.key, r.decision_id, r.reward).where(
            r.decision_id.in_(decision_ids), visible(rewards, at)
        )
        for _, key, decision_id, reward in sorted(map(tuple, connection.execute(query).all())):
            if at is None or key <= at.last_reward:
                sent.setdefault(decision_id, []).append(reward)
    return sent


def _assemble(
    rows: Sequence[Any],
    eligibilities: Iterator[Eligibility | None],
    sent: dict[str, list[float]],
    rules: RewardRules,
    now: float,
) -> Iterator[Log]:
    """Training spends its reading time here, which is why the fields are passed by position."""
    aggregate, closed_at = _AGGREGATE[rules.aggregation], now - rules.window
    for row, eligibility in zip(rows, eligibilities, strict=True):
        # fmt: off
        (key, context, _, decision_id, action, reward, propensity, time, weight,
         cluster, cluster_propensity, cluster_map, slate_id, position,
         model, model_probability, trial, catalogue_version, exploration,
         propensity_source, deferred, settled, earlier, origin) = row
        if decision_id in sent:
            reward = aggregate(sent[decision_id] if reward is None else [reward, *sent[decision_id]])
        log = (Log if origin is None else ForeignLog)(
            orjson.loads(context), action, rules.default if reward is None else reward, propensity,
            decision_id, time, weight or 1.0, cluster, cluster_propensity, cluster_map,
            eligibility if earlier is None else _without(eligibility, orjson.loads(earlier)), slate_id, position,
            model, model_probability, trial, catalogue_version, exploration,
            propensity_source, "default" if reward is None else "sent",
            "deferred" if deferred else None if settled or time <= closed_at else "window_open", key,
        )
        # fmt: on
        if origin is not None and isinstance(log, ForeignLog):
            log.origin = orjson.loads(origin)
        yield log


def _without(eligibility: Eligibility | None, earlier: list[str]) -> Eligibility | None:
    if not earlier:
        return eligibility
    eligibility = eligibility or Eligibility()
    return Eligibility(eligibility.candidates, (*eligibility.exclude, *earlier))

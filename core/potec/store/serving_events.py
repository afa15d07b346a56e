"""The events of a group commit, and the rewards that they earn in the same transaction."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Dialect, text

from potec.store import attribution
from potec.store.attribution import AttributionRules, RewardRow
from potec.store.driver_connection import DriverConnection
from potec.store.serving_statements import adopting, fetch, insert
from potec.store.tables.events import events
from potec.store.tables.logs import rewards

EventRow = tuple[str | None, str, str, str, float | None, float]  # a plain tuple, which is quicker to pickle
EVENT_COLUMNS = ("event_id", "subject", "action", "type", "value", "time")
_REPEATED_EVENT = adopting(events, "(event_id) WHERE event_id IS NOT NULL", EVENT_COLUMNS[1:])
_REPEATED_REWARD = adopting(rewards, "(event_key) WHERE event_key IS NOT NULL", RewardRow._fields[1:])
_NEW_KEYS = "SELECT nextval(pg_get_serial_sequence('events', 'key')) FROM generate_series(1, %s) ORDER BY 1"


class Events(NamedTuple):
    """One request's events, stored together or not at all. They are never refused."""

    rows: list[EventRow]
    rules: AttributionRules  # alike in all writes of a worker


def store_events(connection: DriverConnection, writes: Sequence[Events]) -> int:
    """Gives the number of rewards that they earned.

    Of events that share an id, the first counts. Those without an id all count.
    """
    if not writes:
        return 0
    distinct: dict[object, EventRow] = {}
    for index, row in enumerate(row for write in writes for row in write.rows):
        distinct.setdefault(index if row[0] is None else row[0], row)
    columns, rows = _in_locking_order(connection, list(distinct.values()))
    rules = writes[0].rules
    returning = ("key", "type") if rules.rewards else ()
    stored = insert(connection, events, columns, rows, key_length=1, on_conflict=_REPEATED_EVENT, returning=returning)
    if not rules.rewards:
        return 0
    # Only new events come back, and those just taken over from an import. So a repeat earns nothing more.
    keys = [key for _, key, event_type in stored if event_type.lower() in rules.rewards]
    found = fetch(connection, _attribution_query(connection.dialect, rules.window), keys) if keys else []
    earned = attribution.reward_rows(rules, found)
    insert(connection, rewards, RewardRow._fields, earned, key_length=1, on_conflict=_REPEATED_REWARD)
    return len(earned)


def _in_locking_order(
    connection: DriverConnection, rows: list[EventRow]
) -> tuple[Sequence[str], Sequence[tuple[Any, ...]]]:
    """The columns and the rows to insert.

    Rows go into PostgreSQL by the order of their ids, so that two replicas cannot deadlock. But events of one time are
    ordered by their keys, so the keys are handed out first, in the order in which the events were sent.
    """
    ids = [row[0] for row in rows if row[0] is not None]
    if connection.dialect.name != "postgresql" or ids == sorted(ids):
        return EVENT_COLUMNS, rows
    keys = connection.execute(_NEW_KEYS, (len(rows),)).fetchall()
    keyed = [(*row, key) for row, (key,) in zip(rows, keys, strict=True)]
    return (*EVENT_COLUMNS, "key"), sorted(keyed, key=lambda row: row[0] or "")


@cache
def _attribution_query(dialect: Dialect, window: float) -> str:
    query = attribution.events_with_decisions(window).where(text("events.key IN_LIST"))
    return str(query.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))

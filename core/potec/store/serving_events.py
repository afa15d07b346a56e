"""The events of a group commit, and the rewards that they earn in the same transaction."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import Dialect, text

from potec.store.attribution import Attribution, RewardRow, Windows, events_with_decisions, reward_rows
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
    attribution: Attribution  # That of a commit's last write holds for all of them.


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
    attribution = writes[-1].attribution
    returning = ("key", "type") if attribution.rules else ()
    stored = insert(connection, events, columns, rows, key_length=1, on_conflict=_REPEATED_EVENT, returning=returning)
    if not attribution.rules:
        return 0
    # Only new events come back, and those just taken over from an import. So a repeat earns nothing more.
    keys_by_type = defaultdict(list)
    for _, key, event_type in stored:
        keys_by_type[event_type].append(key)
    found: list[Any] = []
    for event_type, keys in keys_by_type.items():
        if windows := attribution.windows(event_type):
            found += fetch(connection, _attribution_query(connection.dialect, windows), keys)
    earned = reward_rows(attribution, found)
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


@lru_cache(256)
def _attribution_query(dialect: Dialect, windows: Windows) -> str:
    query = events_with_decisions(windows).where(text("events.key IN_LIST"))
    return str(query.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))

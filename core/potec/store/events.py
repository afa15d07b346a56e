"""Reads events in bulk: for a training, an export, an import or a file of predictions."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sqlalchemy import select

from potec.records import Action, Event, Json
from potec.store import bulk, logs
from potec.store.database import Database
from potec.store.tables.base import last_key
from potec.store.tables.events import events

_CHUNK_ROWS = 20_000


def read(db: Database, *, since: float | None = None) -> Iterator[Event]:
    """The events that are stored when the reading begins, in the order of their keys. `since` is a time."""
    e = events.c
    at = logs.snapshot(db)
    with db.read() as connection:
        chosen = logs.visible(events, at) & (e.key <= last_key(connection, events))
    if since is not None:
        chosen &= e.time >= since
    query = select(e.subject, e.action, e.type, e.value, e.time, e.event_id, e.key).where(chosen).order_by(e.key)
    after_key = 0
    while True:
        chunk = query.where(e.key > after_key).limit(_CHUNK_ROWS)
        with bulk.by_index(db.read()) as connection, connection.execute(chunk) as result:
            rows = result.cursor.fetchall()  # the driver's own tuples, which are quicker to make and to unpack
        yield from (Event(*row[:-1]) for row in rows)
        if len(rows) < _CHUNK_ROWS:
            return
        after_key = rows[-1][-1]


def of_subjects(db: Database, subjects: Collection[str]) -> dict[str, list[Event]]:
    """The events of each of these subjects that has any, oldest first."""
    e = events.c
    query = select(e.subject, e.action, e.type, e.value, e.time).where(logs.visible(events))
    found: dict[str, list[Event]] = {}
    for chunk in bulk.chunks(subjects):
        ordered = query.where(e.subject.in_(chunk)).order_by(e.subject, e.time, e.key)
        with bulk.by_index(db.read()) as connection, connection.execute(ordered) as result:
            for row in result.cursor.fetchall():
                found.setdefault(row[0], []).append(Event(*row))
    return found


def any_stored(db: Database) -> bool:
    with db.read() as connection:
        return connection.scalar(select(events.c.key).where(logs.visible(events)).limit(1)) is not None


def between(db: Database, earliest: float, latest: float) -> Iterator[Sequence[Sequence[Any]]]:
    """Chunks of the events in a span of time, each as its subject, action, type, value, time, import's key and key."""
    e = events.c
    query = select(e.subject, e.action, e.type, e.value, e.time, e.import_key, e.key)
    query = query.where(e.time.between(earliest, latest), logs.visible(events)).order_by(e.key).limit(_CHUNK_ROWS)
    after_key = 0
    while True:
        with bulk.by_index(db.read()) as connection, connection.execute(query.where(e.key > after_key)) as result:
            rows = result.cursor.fetchall()
        yield rows
        if len(rows) < _CHUNK_ROWS:
            return
        after_key = rows[-1][-1]


def actions(db: Database, after_key: int = 0) -> Iterator[Action]:
    """Each action that an event names, in the order of their ids."""
    query = select(events.c.action).where(events.c.key > after_key, logs.visible(events)).distinct()
    with db.read() as connection:
        names = sorted(connection.scalars(query))
    yield from map(Action, names)


def as_record(event: Event) -> Json:
    """The exported form, which an import reads back with the same meaning."""
    record = {
        "subject": event.subject,
        "action": event.action,
        "type": event.type,
        "value": event.value,
        "time": None if event.time is None else logs.format_time(event.time),
        "event_id": event.event_id,
    }
    return {field: value for field, value in record.items() if value is not None}

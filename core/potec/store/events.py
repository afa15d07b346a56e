"""Reads all events, for a training or an export."""

from collections.abc import Iterator

from sqlalchemy import select

from potec.records import Event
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

"""Events written straight into the table, as the service or an import would leave them."""

from contextlib import contextmanager

from potec.store import bulk, imports
from potec.store.tables.events import events

COLUMNS = ("subject", "action", "type", "value", "time", "event_id")


def _row(event):
    return event.subject, event.action, event.type, event.value, event.time, event.event_id


def add_events(db, records):
    with db.append() as connection:
        bulk.insert_new(connection, events, COLUMNS, [_row(event) for event in records])


@contextmanager
def importing(db, records, now=1.0):
    """An import that has stored the events. It finishes when the block ends."""
    with imports.exclusive(db), imports.begin(db, events, now) as running:
        running.add(imports.Chunk(dict(zip(COLUMNS, zip(*map(_row, records), strict=True), strict=True)), {}, {}))
        yield running
        running.finish([], now, imports.Summary(stored=len(records)))

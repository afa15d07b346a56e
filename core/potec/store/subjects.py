"""What is known of a subject when a decision is made: the history, and the actions that were seen."""

from itertools import islice

from sqlalchemy import ColumnElement, select

from potec.history import MAX_HISTORY
from potec.likings import is_liking
from potec.records import Event
from potec.store import logs
from potec.store.database import Database
from potec.store.tables.events import events


def history(db: Database, subject: str, min_rating: float, before: float | None = None) -> list[str]:
    """The actions of the subject's latest events that are likings, oldest first."""
    e = events.c
    query = select(e.subject, e.action, e.type, e.value).where(_of(subject, before))
    with db.read() as connection, connection.execute(query.order_by(e.time.desc(), e.key.desc())) as rows:
        liked = (row.action for row in rows if is_liking(Event(*row), min_rating))
        return list(islice(liked, MAX_HISTORY))[::-1]


def seen(db: Database, subject: str, before: float | None = None) -> list[str]:
    """Every action that the subject has an event for, once."""
    with db.read() as connection:
        return sorted(connection.scalars(select(events.c.action).where(_of(subject, before)).distinct()))


def _of(subject: str, before: float | None) -> ColumnElement[bool]:
    chosen = (events.c.subject == subject) & logs.visible(events)
    return chosen if before is None else chosen & (events.c.time < before)

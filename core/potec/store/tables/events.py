"""What subjects did with actions."""

from sqlalchemy import Column, Double, Index, Table, Text, text

from potec.store.tables.base import Key, metadata

_HAS_ID = text("event_id IS NOT NULL")

# A subject's events are in the order of their times, and then of their keys.
events = Table(
    "events",
    metadata,
    Column("key", Key, primary_key=True),
    Column("event_id", Text),
    Column("subject", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("type", Text, nullable=False),
    Column("value", Double),
    Column("time", Double, nullable=False),
    Column("import_key", Key),
    Index(None, "event_id", unique=True, sqlite_where=_HAS_ID, postgresql_where=_HAS_ID),
    # It covers all that a decision reads, so a history costs a page or two however scattered its events are.
    Index("ix_events_subject", "subject", "time", "key", "action", "type", "value", "import_key"),
    sqlite_autoincrement=True,
)

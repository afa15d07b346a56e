"""Training runs."""

from sqlalchemy import Column, Double, Table, Text

from potec.store.tables.base import Key, metadata
from potec.store.tables.scenarios import owned_by_scenario

runs = Table(
    "runs",
    metadata,
    Column("key", Key, primary_key=True),
    Column("started", Double, nullable=False),
    Column("finished", Double),
    Column("outcome", Text, nullable=False),
    Column("model", Text),
    Column("message", Text),
    Column("last_key", Key, nullable=False),  # the newest decision that was stored when the run began
    Column("last_event_key", Key),  # the same for the events
    *owned_by_scenario(),
    sqlite_autoincrement=True,
)

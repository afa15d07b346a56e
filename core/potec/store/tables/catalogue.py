"""The catalogue with its history: an action's row belongs to the versions from `added_in` up to `retired_in`."""

from sqlalchemy import Boolean, Column, Double, Integer, Table, Text

from potec.store.tables.base import Key, metadata

catalogue_versions = Table(
    "catalogue_versions",
    metadata,
    Column("version", Integer, primary_key=True, autoincrement=False),
    Column("time", Double, nullable=False),
    Column("implied", Boolean, nullable=False),  # taken from the logs, since no catalogue had been given
)

actions = Table(
    "actions",
    metadata,
    Column("key", Key, primary_key=True),
    Column("action", Text, nullable=False, index=True),
    Column("features", Text, nullable=False),
    Column("cluster", Text),
    Column("added_in", Integer, nullable=False, index=True),
    Column("retired_in", Integer, index=True),
)

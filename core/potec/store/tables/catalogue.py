"""The catalogue with its history: an action's row belongs to the versions from `added_in` up to `retired_in`."""

from sqlalchemy import Boolean, Column, Double, Index, Integer, Table, Text, text

from potec.store.tables.base import Key, metadata

_IS_RETIRED = text("retired_in IS NOT NULL")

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
    Column("action", Text, nullable=False),
    Column("features", Text, nullable=False),
    Column("cluster", Text),
    Column("added_in", Integer, nullable=False, index=True),
    Column("retired_in", Integer),
    Index("ix_actions_current", "action", "retired_in"),
    # It leaves the current rows out, or a planner might walk all of them to find one action's.
    Index("ix_actions_retired", "retired_in", sqlite_where=_IS_RETIRED, postgresql_where=_IS_RETIRED),
)

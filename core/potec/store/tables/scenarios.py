"""Scenarios. `default` exists without a row, and gets one when it is given a setting."""

from sqlalchemy import Column, Index, Table, Text

from potec.records import DEFAULT_SCENARIO
from potec.store.tables.base import metadata

scenarios = Table(
    "scenarios",
    metadata,
    Column("name", Text, primary_key=True),
    Column("settings", Text, nullable=False),  # JSON: those that it has in place of the environment's
)


def owned_by_scenario() -> tuple[Column[str], Index]:
    """For a table in which each scenario has rows of its own. The index finds a scenario's newest."""
    return Column("scenario", Text, nullable=False, server_default=DEFAULT_SCENARIO), Index(None, "scenario", "key")

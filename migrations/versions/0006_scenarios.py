"""Scenarios. All that is stored already belongs to the scenario `default`.

`decisions` is not rewritten. Its new index starts empty, but building it reads the table once.
"""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "scenarios",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("settings", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_scenarios")),
    )
    for table in ("models", "promotions", "trials", "runs"):
        op.add_column(table, sa.Column("scenario", sa.Text(), nullable=False, server_default="default"))
        op.create_index(op.f(f"ix_{table}_scenario_key"), table, ["scenario", "key"])

    op.add_column("decisions", sa.Column("scenario", sa.Text(), nullable=True))
    is_named = sa.text("scenario IS NOT NULL")
    op.create_index(
        op.f("ix_decisions_scenario_key"),
        "decisions",
        ["scenario", "key"],
        sqlite_where=is_named,
        postgresql_where=is_named,
    )

"""Events, the subject of a decision, and the event that earned a reward.

The new indexes on `decisions` and `rewards` start empty, but building them reads those tables once.
"""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    key = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    op.create_table(
        "events",
        sa.Column("key", key, nullable=False),
        sa.Column("event_id", sa.Text(), nullable=True),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("value", sa.Double(), nullable=True),
        sa.Column("time", sa.Double(), nullable=False),
        sa.Column("import_key", key, nullable=True),
        sa.PrimaryKeyConstraint("key", name=op.f("pk_events")),
        sqlite_autoincrement=True,
    )
    has_id = sa.text("event_id IS NOT NULL")
    op.create_index(
        op.f("ix_events_event_id"), "events", ["event_id"], unique=True, sqlite_where=has_id, postgresql_where=has_id
    )
    op.create_index("ix_events_subject", "events", ["subject", "time", "key", "action", "type", "value", "import_key"])

    op.add_column("decisions", sa.Column("subject", sa.Text(), nullable=True))
    has_subject = sa.text("subject IS NOT NULL")
    op.create_index(
        op.f("ix_decisions_subject_action_time"),
        "decisions",
        ["subject", "action", "time"],
        sqlite_where=has_subject,
        postgresql_where=has_subject,
    )

    op.add_column("rewards", sa.Column("event_key", key, nullable=True))
    from_event = sa.text("event_key IS NOT NULL")
    op.create_index(
        op.f("ix_rewards_event_key"),
        "rewards",
        ["event_key"],
        unique=True,
        sqlite_where=from_event,
        postgresql_where=from_event,
    )

    op.add_column("runs", sa.Column("last_event_key", key, nullable=True))

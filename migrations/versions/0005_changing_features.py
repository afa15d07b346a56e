"""Indexes that find an action's current features at once, however often they have changed. It reads `actions` twice."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    is_retired = sa.text("retired_in IS NOT NULL")
    op.create_index("ix_actions_current", "actions", ["action", "retired_in"])
    op.create_index(
        "ix_actions_retired", "actions", ["retired_in"], sqlite_where=is_retired, postgresql_where=is_retired
    )
    op.drop_index("ix_actions_action", "actions")
    op.drop_index("ix_actions_retired_in", "actions")

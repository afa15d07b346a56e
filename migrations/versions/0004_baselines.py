"""A decision's baseline, its group and its covariate, and trials against the callers' baselines.

The new columns of `decisions` start empty, so that table is neither read nor rewritten.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("decisions", sa.Column("baseline", sa.Text(), nullable=True))
    op.add_column("decisions", sa.Column("group", sa.Text(), nullable=True))
    op.add_column("decisions", sa.Column("control_share", sa.Double(), nullable=True))
    op.add_column("decisions", sa.Column("covariate", sa.Double(), nullable=True))
    with op.batch_alter_table("trials", table_kwargs={"sqlite_autoincrement": True}) as trials:
        trials.alter_column("baseline", existing_type=sa.Text(), nullable=True)

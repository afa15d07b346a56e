"""What each import stored, so that it can be listed and undone, and what its positions counted from.

It also adds the table that says which text model each model uses.
It changes no table that exists, so its time does not grow with the logs.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    key = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    op.create_table(
        "import_summaries",
        sa.Column("import_key", key, autoincrement=False, nullable=False),
        sa.Column("source", sa.Text(), nullable=True),
        sa.Column("stored", sa.BigInteger(), nullable=True),
        sa.Column("catalogue_version", sa.Integer(), nullable=True),
        sa.Column("relies_on", sa.Text(), nullable=True),
        sa.Column("undoing", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.PrimaryKeyConstraint("import_key", name=op.f("pk_import_summaries")),
    )
    op.create_table(
        "position_bases",
        sa.Column("layout", sa.Text(), nullable=False),
        sa.Column("import_key", key, nullable=False),
        sa.Column("base", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("layout", "import_key", name=op.f("pk_position_bases")),
    )
    op.create_table(
        "model_text_models",
        sa.Column("model", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("model", name=op.f("pk_model_text_models")),
    )
    op.execute("INSERT INTO import_summaries (import_key) SELECT key FROM imports WHERE finished IS NOT NULL")

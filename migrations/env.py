"""Runs revisions on the connection that `potec.store.database.schema` hands over, inside its transaction."""

from alembic import context

from potec.store.tables import metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    render_as_batch=True,  # SQLite can change a column only by copying its table
    compare_server_default=True,
)
with context.begin_transaction():
    context.run_migrations()

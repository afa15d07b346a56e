"""Which revision a database's schema is at, and bringing it up to date."""

from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Column, Connection, MetaData, PrimaryKeyConstraint, String, Table, inspect, select

from potec.errors import SchemaError
from potec.store.database.base import Database
from potec.store.tables import REVISIONS, metadata

if TYPE_CHECKING:
    from alembic.config import Config

_alembic_version = Table(
    "alembic_version",
    MetaData(),
    Column("version_num", String(32), nullable=False),
    PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


def ensure(db: Database, *, create: bool = True) -> None:
    """Refuses any schema but this release's. With `create`, a SQLite file without tables is given it."""
    with db.read() as connection:
        revision = _revision(connection)
    if revision is None and create and db.engine.dialect.name == "sqlite":
        revision = _create(db)
    if revision is None:
        raise SchemaError("The database has no tables yet. Run `potec migrate` to create them.")
    if revision != REVISIONS[-1]:
        raise SchemaError(
            f"The database's schema ({revision}) is older than this release's ({REVISIONS[-1]}). "
            "Back it up, then run `potec migrate`."
        )


def migrate(db: Database) -> str | None:
    """Applies the missing revisions, all or none. Returns the revision that it found."""
    # Importing Alembic is slow, so it comes before the lock for which the service's writes wait.
    from alembic import command

    with db.write() as connection:
        found = _revision(connection)
        if found != REVISIONS[-1]:
            command.upgrade(alembic_config(connection), "head")
    return found


def alembic_config(connection: Connection) -> "Config":
    from alembic.config import Config

    # An editable install runs from the repository; a wheel has its own copy of the folder.
    packaged = Path(__file__).parents[1] / "_migrations"
    folder = packaged if packaged.is_dir() else Path(__file__).parents[4] / "migrations"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def _create(db: Database) -> str:
    with db.write() as connection:
        if found := _revision(connection):  # another process was quicker
            return found
        metadata.create_all(connection)
        _alembic_version.create(connection, checkfirst=True)
        connection.execute(_alembic_version.insert().values(version_num=REVISIONS[-1]))
    return REVISIONS[-1]


def _revision(connection: Connection) -> str | None:
    """None for a database without our tables. Refuses one that this release must not touch."""
    tables = set(inspect(connection).get_table_names())
    revision = connection.scalar(select(_alembic_version)) if _alembic_version.name in tables else None
    table_names_clash = revision is None and not tables.isdisjoint(metadata.tables)
    revision_is_foreign = revision and "catalogue_versions" not in tables
    if table_names_clash or revision_is_foreign:
        raise SchemaError("The database holds another program's tables. Set POTEC_DATABASE_URL to one of its own.")
    if revision is not None and revision not in REVISIONS:
        raise SchemaError(
            f"The database's schema ({revision}) is newer than this release's ({REVISIONS[-1]}). "
            "Upgrade potec, or restore a backup from before the migration."
        )
    return revision

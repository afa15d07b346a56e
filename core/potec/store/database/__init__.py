"""Opens the database that a URL names. SQLite and PostgreSQL stand behind one interface, `Database`."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlalchemy import URL

from potec.errors import InvalidInputError, PotecError
from potec.store.database import schema
from potec.store.database.base import Database as Database
from potec.store.database.base import DatabaseUnavailableError as DatabaseUnavailableError
from potec.store.database.postgresql import PostgreSQL
from potec.store.database.sqlite import SQLite
from potec.store.database.urls import parse_url


class MissingDatabaseError(PotecError):
    """The SQLite file that the URL names is not there."""


def connect(url: str) -> Database:
    """The database, whatever its schema."""
    parsed = parse_url(url, "POTEC_DATABASE_URL")
    if parsed.get_backend_name() == "sqlite":
        return SQLite(parsed)
    if parsed.get_backend_name() == "postgresql":
        return PostgreSQL(parsed)
    raise InvalidInputError("POTEC_DATABASE_URL must start with sqlite:// or postgresql://.")


def open_database(url: str, *, create: bool = True) -> Database:
    """The database, once its schema is known to be this release's.

    With `create`, a SQLite file that is not there is made. A command with no use for an empty one passes False.
    """
    db = connect(url)
    try:
        if not create and isinstance(db, SQLite) and not db.exists():
            raise MissingDatabaseError(
                f"There is no database at {db.path}. Run this in the folder that holds yours, or set "
                "POTEC_DATABASE_URL. To start a new one, run `potec import logs FILE` or `potec serve`."
            )
        schema.ensure(db, create=create)
    except BaseException:
        db.close()
        raise
    return db


@contextmanager
def open_for_dry_run(url: str) -> Iterator[Database]:
    """The database, or an empty temporary one in place of a SQLite file that the real run would create."""
    with ExitStack() as stack:
        try:
            db = open_database(url, create=False)
        except MissingDatabaseError:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="potec-dry-run-"))
            temporary = URL.create("sqlite", database=str(Path(folder) / "potec.db"))
            db = open_database(temporary.render_as_string())
        yield stack.enter_context(db)

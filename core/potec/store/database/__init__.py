"""Connections, transactions and locks, alike on SQLite and PostgreSQL."""

import hashlib
import os
import sqlite3
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc

from potec.errors import ConflictError, InvalidInputError, PotecError
from potec.store.database import schema
from potec.store.database.file_mutex import file_mutex
from potec.store.database.urls import connect_args, has_several_hosts, parse_url, redacted, redacted_cause

WRITE_WAIT_SECONDS = 30
MIN_SQLITE_VERSION = (3, 35)  # the first with RETURNING

# They add no row, but a database that is read-only refuses them all the same.
_EMPTY_INSERTS = tuple(f"INSERT INTO {table} (decision_id) SELECT '' WHERE false" for table in ("decisions", "rewards"))
# Advisory locks belong to a whole PostgreSQL database, so their first key is the schema that holds our tables, or
# that the first migration will put them in.
_OUR_SCHEMA = """coalesce(
    (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('catalogue_versions')),
    (SELECT oid FROM pg_namespace WHERE nspname = current_schema()),
    0
)::integer"""
# A lock's transaction is idle for as long as the work takes. Only PostgreSQL 17 and later have the second setting.
_STAY_OPEN = """SELECT set_config(name, '0', true) FROM pg_settings
WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"""


class DatabaseUnavailableError(PotecError):
    """The database cannot be reached, is full or damaged, or stayed locked too long."""


class MissingDatabaseError(PotecError):
    """The SQLite file that the URL names is not there."""


class Database(ABC):
    """Threads may share it. Open it after a fork, not before."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    @abstractmethod
    def read(self) -> AbstractContextManager[Connection]:
        """One consistent view, which blocks no writer."""

    @abstractmethod
    def write(self) -> AbstractContextManager[Connection]:
        """A durable transaction that runs after or before every other `write`, never beside it. Keep it short."""

    @abstractmethod
    def append(self) -> AbstractContextManager[Connection]:
        """A durable transaction that may run beside others, for changes that unique keys or a `lock` protect."""

    @abstractmethod
    def lock(self, name: str, wait: bool) -> AbstractContextManager[None]:
        """Excludes all others who ask for this name, on any machine, and is freed if its holder dies."""

    def writer_lock(self) -> AbstractContextManager[None]:
        """Waits for other writers, where the database takes one at a time."""
        return nullcontext()

    def try_writer_lock(self) -> AbstractContextManager[bool]:
        """Takes a turn unless that means waiting, and says whether it did."""
        return nullcontext(True)

    @abstractmethod
    def check_writable(self) -> None:
        """Raises DatabaseUnavailableError unless decisions and rewards may be stored. It changes nothing."""

    def close(self) -> None:
        self.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Explains failures of the database itself. A broken constraint is left for the caller, who may expect it."""
        driver = self.engine.dialect.loaded_dbapi
        try:
            yield
        except (exc.DBAPIError, exc.TimeoutError, driver.Error) as error:
            if isinstance(getattr(error, "orig", error), driver.IntegrityError):
                raise
            raise self._unavailable(redacted_cause(error, self.engine.url)) from None

    def _unavailable(self, cause: str) -> DatabaseUnavailableError:
        return DatabaseUnavailableError(
            f"Cannot use the database {redacted(self.engine.url)}: {cause}. "
            "Check POTEC_DATABASE_URL, and that the database is up, writable and has disk space."
        )


class _SQLite(Database):
    def __init__(self, url: URL) -> None:
        if sqlite3.sqlite_version_info < MIN_SQLITE_VERSION:
            raise PotecError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and potec needs "
                f"{'.'.join(map(str, MIN_SQLITE_VERSION))} or later. Install a newer Python or SQLite library, or "
                "set POTEC_DATABASE_URL to a PostgreSQL database."
            )
        if url.database in (None, "", ":memory:") or url.query:
            raise InvalidInputError("POTEC_DATABASE_URL must name a file and no option, as in sqlite:///potec.db.")
        path = Path(str(url.database)).expanduser().resolve()
        super().__init__(
            create_engine(
                url.set(database=str(path)),
                connect_args={"timeout": WRITE_WAIT_SECONDS, "isolation_level": None},
                max_overflow=-1,
                hide_parameters=True,
            )
        )
        if not path.parent.is_dir():
            raise self._unavailable(f"there is no folder {path.parent}")
        event.listen(self.engine, "connect", self._configure)
        self.path = path
        self._locks = path.with_name(f"{path.name}-locks")
        self._queue, self._writer = file_mutex(self._locks / "queue"), file_mutex(self._locks / "write")

    def exists(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def _configure(self, connection: sqlite3.Connection, _: Any) -> None:
        if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            with self.writer_lock():  # the switch fails, without waiting, if another process is making it too
                connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")

    @contextmanager
    def writer_lock(self) -> Iterator[None]:
        """Every commit and every checkpoint happens in a turn.

        Before 3.51.3, SQLite can corrupt a database when a checkpoint runs beside another process's commit. An
        automatic checkpoint is part of its commit, and so of that turn. The one made on closing needs no turn, since
        SQLite makes it only once it has locked out every other connection.
        """
        if not self._take_turn(WRITE_WAIT_SECONDS):
            raise self._unavailable(f"another process has been writing for {WRITE_WAIT_SECONDS} seconds")
        try:
            yield
        finally:
            self._writer.release()

    @contextmanager
    def try_writer_lock(self) -> Iterator[bool]:
        taken = self._take_turn(0)
        try:
            yield taken
        finally:
            if taken:
                self._writer.release()

    def _take_turn(self, seconds: float) -> bool:
        """SQLite's own lock lets a busy writer starve the others. Here whoever waits holds the queue, and goes next."""
        try:
            self._queue.acquire(seconds, poll_interval=0.001)
            try:
                self._writer.acquire(seconds, poll_interval=0.0005)
            finally:
                self._queue.release()
        except TimeoutError:
            return False
        except OSError as error:
            raise self._unavailable(str(error)) from None
        return True

    def check_writable(self) -> None:
        # SQLite reuses a descriptor that this process has open, and so would miss a change of permissions.
        if not os.access(self.path, os.W_OK):
            raise self._unavailable("the file is read-only or gone")
        with self.try_writer_lock():  # fails where the lock files may not be written
            pass
        # This connection is not from the pool, since it must not wait for a writer.
        address = f"{self.path.as_uri()}?mode=rw"
        with self.explaining(), closing(sqlite3.connect(address, uri=True, timeout=0)) as connection:
            try:
                for statement in _EMPTY_INSERTS:  # they are never committed, and so need no turn
                    connection.execute(statement)
            except sqlite3.OperationalError as error:
                # SQLite reports a read-only file first, so "busy" means no more than that somebody is writing.
                if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.connect() as connection, self.writer_lock(), connection.begin():
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def append(self) -> AbstractContextManager[Connection]:
        return self.write()

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[None]:
        from filelock import FileLock

        held = FileLock(self._locks / f"{name}.lock", thread_local=False)
        try:
            held.acquire(blocking=wait, poll_interval=0.01)
        except TimeoutError:
            raise _busy(name) from None
        except OSError as error:
            raise self._unavailable(str(error)) from None
        try:
            yield
        finally:
            held.release()


class _PostgreSQL(Database):
    """Nothing here outlasts a transaction, so a pooler may give each transaction another server connection."""

    def __init__(self, url: URL) -> None:
        # Without these, a server that vanishes leaves its clients waiting for many minutes.
        defaults = {"connect_timeout": "5", "keepalives_idle": "20", "tcp_user_timeout": "30000"}
        if has_several_hosts(url):
            defaults["target_session_attrs"] = "read-write"  # libpq would settle for a standby
        url = url.set(drivername="postgresql+psycopg", query={**defaults, **url.query})
        try:
            engine = create_engine(
                url,
                connect_args=connect_args(url),
                # Whatever the server's default, a statement must see what was committed while it waited for a lock.
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
                pool_timeout=10,
                max_overflow=20,
                hide_parameters=True,
            )
        except exc.ArgumentError as error:
            raise InvalidInputError(
                f"Cannot use POTEC_DATABASE_URL: {redacted_cause(error, url)}. "
                "Write several hosts as postgresql://user:password@host1:5432,host2:5432/name."
            ) from None
        super().__init__(engine)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.connect() as connection:
            yield connection.execution_options(isolation_level="REPEATABLE READ")

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.append() as connection:
            _advisory_lock(connection, "write", wait=True)
            yield connection

    @contextmanager
    def append(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.begin() as connection:
            yield connection

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[None]:
        with self.explaining(), self.engine.connect() as connection:
            connection.exec_driver_sql(_STAY_OPEN)
            if not _advisory_lock(connection, f"{name}.lock", wait):
                raise _busy(name)
            yield

    def check_writable(self) -> None:
        with self.explaining(), self.engine.connect() as connection:
            for statement in _EMPTY_INSERTS:
                connection.exec_driver_sql(statement)


def _advisory_lock(connection: Connection, name: str, wait: bool) -> bool:
    """Takes the lock until the transaction ends, and says whether it got it.

    The server's time-outs are meant for slow queries, and do not end the wait. `statement_timeout` stays off for the
    rest of the transaction, which may be a migration.
    """
    number = int.from_bytes(hashlib.sha256(f"potec {name}".encode()).digest()[:4], signed=True)
    # The number is written into the statement. One with parameters would keep its snapshot while the transaction
    # is idle, and so stop VACUUM from removing any row that died since.
    keys = f"{_OUR_SCHEMA}, {number}"
    if not wait:
        return bool(connection.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock({keys})").scalar())
    connection.exec_driver_sql("SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0")
    connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({keys}); SET LOCAL lock_timeout TO DEFAULT")
    return True


def _busy(name: str) -> ConflictError:
    return ConflictError(f'Another process is busy with "{name}" on this database. Try again when it has finished.')


def connect(url: str) -> Database:
    """The database, whatever its schema."""
    parsed = parse_url(url, "POTEC_DATABASE_URL")
    if parsed.get_backend_name() == "sqlite":
        return _SQLite(parsed.set(drivername="sqlite"))
    if parsed.get_backend_name() == "postgresql":
        return _PostgreSQL(parsed)
    raise InvalidInputError("POTEC_DATABASE_URL must start with sqlite:// or postgresql://.")


def open_database(url: str, *, create: bool = True) -> Database:
    """The database, once its schema is known to be this release's.

    With `create`, a SQLite file that is not there is made. A command with no use for an empty one passes False.
    """
    db = connect(url)
    try:
        if not create and isinstance(db, _SQLite) and not db.exists():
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
            stand_in = URL.create("sqlite", database=str(Path(folder) / "potec.db"))
            db = open_database(stand_in.render_as_string())
        yield stack.enter_context(db)

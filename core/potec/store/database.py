"""Connections, transactions and locks, alike on SQLite and PostgreSQL."""

import hashlib
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, func, select

from potec.errors import ConflictError, InvalidInputError, PotecError
from potec.store import schema
from potec.store.file_mutex import file_mutex
from potec.store.urls import cause_of, parse_url, shown

WRITE_WAIT_SECONDS = 30


class DatabaseUnavailableError(PotecError):
    """The database cannot be reached, is full or damaged, or stayed locked too long."""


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

    def turn(self) -> AbstractContextManager[None]:
        """Waits for other writers, where the database takes one at a time."""
        return nullcontext()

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
            raise self._unavailable(cause_of(error, self.engine.url)) from None

    def _unavailable(self, cause: str) -> DatabaseUnavailableError:
        return DatabaseUnavailableError(
            f"Cannot use the database {shown(self.engine.url)}: {cause}. "
            "Check POTEC_DATABASE_URL, and that the database is up, writable and has disk space."
        )


class _SQLite(Database):
    def __init__(self, url: URL) -> None:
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
        self._locks = path.with_name(f"{path.name}-locks")
        self._queue, self._writer = file_mutex(self._locks / "queue"), file_mutex(self._locks / "write")

    def _configure(self, connection: sqlite3.Connection, _: Any) -> None:
        if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            with self.turn():  # the switch fails, without waiting, if another process is making it too
                connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")

    @contextmanager
    def turn(self) -> Iterator[None]:
        """SQLite's own lock lets a busy writer starve the others. Here whoever waits holds the queue, and goes next."""
        try:
            self._queue.acquire(WRITE_WAIT_SECONDS, poll_interval=0.001)
            try:
                self._writer.acquire(WRITE_WAIT_SECONDS, poll_interval=0.0005)
            finally:
                self._queue.release()
        except TimeoutError:
            raise self._unavailable(f"another process has been writing for {WRITE_WAIT_SECONDS} seconds") from None
        except OSError as error:
            raise self._unavailable(str(error)) from None
        try:
            yield
        finally:
            self._writer.release()

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.connect() as connection, self.turn(), connection.begin():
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
    # Without these, a server that vanishes leaves its clients waiting for many minutes.
    _PATIENCE = (("connect_timeout", "5"), ("keepalives_idle", "20"), ("tcp_user_timeout", "30000"))

    def __init__(self, url: URL) -> None:
        url = url.set(drivername="postgresql+psycopg", query={**dict(self._PATIENCE), **url.query})
        super().__init__(create_engine(url, pool_pre_ping=True, pool_timeout=10, max_overflow=20, hide_parameters=True))

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.connect() as connection:
            yield connection.execution_options(isolation_level="REPEATABLE READ")

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.append() as connection:
            connection.execute(select(func.pg_advisory_xact_lock(_lock_number("write"))))
            yield connection

    @contextmanager
    def append(self) -> Iterator[Connection]:
        with self.explaining(), self.engine.begin() as connection:
            yield connection

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[None]:
        # A lock that lasts a transaction works through connection poolers too.
        take = func.pg_advisory_xact_lock if wait else func.pg_try_advisory_xact_lock
        with self.explaining(), self.engine.connect() as connection:
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            if connection.scalar(select(take(_lock_number(f"{name}.lock")))) is False:
                raise _busy(name)
            yield


def _lock_number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"potec {name}".encode()).digest()[:8], signed=True)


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


def open_database(url: str) -> Database:
    """The database, once its schema is known to be this release's. A new SQLite file is given that schema."""
    db = connect(url)
    try:
        schema.ensure(db)
    except BaseException:
        db.close()
        raise
    return db

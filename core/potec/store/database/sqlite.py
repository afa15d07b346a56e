"""SQLite with a write-ahead log (WAL). Its locks are files, in a folder beside the database."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import URL, Connection, create_engine, event

from potec.errors import InvalidInputError, PotecError
from potec.store.database.base import EMPTY_INSERTS, Database, lock_is_held
from potec.store.database.file_mutex import FileMutex

if TYPE_CHECKING:
    from filelock import BaseFileLock

WRITE_WAIT_SECONDS = 30
MIN_SQLITE_VERSION = (3, 35)  # the first with RETURNING
MAX_IDLE_WAL_BYTES = 64 * 2**20
_FOREVER_SECONDS = 30 * 86_400  # On some systems a thread cannot wait much longer.
_TRUNCATE_ATTEMPTS = 40
_TRUNCATE_PAUSE_SECONDS = 0.025


class SQLite(Database):
    def __init__(self, url: URL) -> None:
        if sqlite3.sqlite_version_info < MIN_SQLITE_VERSION:
            raise PotecError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and potec needs "
                f"{'.'.join(map(str, MIN_SQLITE_VERSION))} or later. Install a newer Python or SQLite library, or "
                "set POTEC_DATABASE_URL to a PostgreSQL database."
            )
        if url.database in (None, "", ":memory:") or url.query:
            raise InvalidInputError("POTEC_DATABASE_URL must name a file and no option, as in sqlite:///potec.db.")
        self.path = Path(str(url.database)).expanduser().resolve()
        self.engine = create_engine(
            url.set(drivername="sqlite", database=str(self.path)),
            connect_args={"timeout": WRITE_WAIT_SECONDS, "isolation_level": None},
            max_overflow=-1,
            hide_parameters=True,
        )
        if not self.path.parent.is_dir():
            raise self._unavailable(f"there is no folder {self.path.parent}")
        event.listen(self.engine, "connect", self._configure)
        self._lock_folder = self.path.with_name(f"{self.path.name}-locks")
        self._turnstile = FileMutex(self._lock_folder / "queue")
        self._writer = FileMutex(self._lock_folder / "write")
        self._catalogue_mutex = FileMutex(self._lock_folder / "catalogue")  # Each change of stock takes this lock.

    def exists(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def _configure(self, connection: sqlite3.Connection, _: object) -> None:
        if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            with self.writer_lock():  # the switch fails, without waiting, if another process is making it too
                connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")  # Otherwise an erased person's rows would stay in free pages.
        connection.execute(f"PRAGMA journal_size_limit = {MAX_IDLE_WAL_BYTES}")

    @contextmanager
    def writer_lock(self) -> Iterator[None]:
        """Every commit and every checkpoint happens under this lock.

        Before 3.51.3, SQLite can corrupt a database when a checkpoint runs beside another process's commit. An
        automatic checkpoint is part of its commit, so the lock covers it. The one made on closing needs no lock, since
        SQLite makes it only once it has locked out every other connection.
        """
        with self.try_writer_lock(WRITE_WAIT_SECONDS) as acquired:
            if not acquired:
                raise self._unavailable(f"another process has been writing for {WRITE_WAIT_SECONDS} seconds")
            yield

    @contextmanager
    def try_writer_lock(self, timeout: float = 0) -> Iterator[bool]:
        """SQLite's own lock lets a busy writer starve the others. Here a waiter holds a turnstile, and so goes next."""
        try:
            self._turnstile.acquire(timeout, poll_interval=0.001)
            try:
                self._writer.acquire(timeout, poll_interval=0.0005)
            finally:
                self._turnstile.release()
        except TimeoutError:
            yield False
        except OSError as error:
            raise self._unavailable(str(error)) from None
        else:
            try:
                yield True
            finally:
                self._writer.release()

    def drop_old_pages(self) -> None:
        """Empties the write-ahead log, which holds earlier versions of pages.

        A reader can prevent that, and writers would wait for it too. So each attempt is short, and they are few.
        """
        with self.translating_errors(), closing(sqlite3.connect(self.path, timeout=0.01)) as connection:
            for _ in range(_TRUNCATE_ATTEMPTS):
                with self.writer_lock():
                    was_busy = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
                if not was_busy:
                    return
                time.sleep(_TRUNCATE_PAUSE_SECONDS)

    def check_writable(self) -> None:
        # SQLite reuses a descriptor that this process has open, and so would miss a change of permissions.
        if not os.access(self.path, os.W_OK):
            raise self._unavailable("the file is read-only or gone")
        with self.try_writer_lock():  # fails where the lock files may not be written
            pass
        # This connection is not from the pool, since it must not wait for a writer.
        address = f"{self.path.as_uri()}?mode=rw"
        with self.translating_errors(), closing(sqlite3.connect(address, uri=True, timeout=0)) as connection:
            try:
                for statement in EMPTY_INSERTS:  # they are never committed, and so need no writer lock
                    connection.execute(statement)
            except sqlite3.OperationalError as error:
                # SQLite reports a read-only file first, so "busy" means no more than that somebody is writing.
                if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.translating_errors(), self.engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.translating_errors(), self.engine.connect() as connection, self.writer_lock(), connection.begin():
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def append(self) -> AbstractContextManager[Connection]:
        return self.write()

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[None]:
        file_lock = self._catalogue_mutex if name == "catalogue" else _file_lock(self._lock_folder / f"{name}.lock")
        try:
            file_lock.acquire(_FOREVER_SECONDS if wait else 0, poll_interval=0.01)
        except TimeoutError:
            raise lock_is_held(name) from None
        except OSError as error:
            raise self._unavailable(str(error)) from None
        try:
            yield
        finally:
            file_lock.release()


def _file_lock(path: Path) -> "BaseFileLock":
    from filelock import FileLock  # it is slow to import, and most commands take no lock

    return FileLock(path, thread_local=False)

"""The transactions and locks that SQLite and PostgreSQL both provide."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Self

from sqlalchemy import Connection, Engine, exc

from potec.errors import ConflictError, PotecError
from potec.records import DEFAULT_SCENARIO
from potec.store.database.urls import redacted, redacted_cause

# These add no row, but a read-only database refuses them all the same.
EMPTY_INSERTS = tuple(f"INSERT INTO {table} (decision_id) SELECT '' WHERE false" for table in ("decisions", "rewards"))


class DatabaseUnavailableError(PotecError):
    """The database cannot be reached, is full or damaged, or stayed locked too long."""


def lock_is_held(name: str) -> ConflictError:
    return ConflictError(f'Another process is busy with "{name}" on this database. Try again when it has finished.')


class Database(ABC):
    """Threads may share it. Open it after a fork, not before.

    A handle carries a scenario. The logs, models, trials and runs that are reached through it are that scenario's.
    """

    engine: Engine
    scenario = DEFAULT_SCENARIO

    def for_scenario(self, name: str) -> Self:
        """A handle that shares this one's connections, and needs no closing."""
        handle = copy.copy(self)
        handle.scenario = name
        return handle

    def own_lock(self, name: str) -> str:
        """The name of this scenario's lock of that kind."""
        return name if self.scenario == DEFAULT_SCENARIO else f"{name}-{self.scenario}"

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

    @contextmanager
    def locks(self, names: Sequence[str]) -> Iterator[None]:
        """Waits for each of these locks. They are taken in one order, so that two callers cannot deadlock."""
        with ExitStack() as held:
            for name in sorted(names):
                held.enter_context(self.lock(name, wait=True))
            yield

    def writer_lock(self) -> AbstractContextManager[None]:
        """Waits for other writers, where the database takes one at a time."""
        return nullcontext()

    def try_writer_lock(self) -> AbstractContextManager[bool]:
        """Takes the writer lock unless that means waiting, and says whether it did."""
        return nullcontext(True)

    def drop_old_pages(self) -> None:  # noqa: B027
        """Removes the copies of deleted rows that the database's files still hold, as far as that is in our hands."""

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
    def translating_errors(self) -> Iterator[None]:
        """Turns a driver's error into DatabaseUnavailableError, but for a broken constraint, which callers expect."""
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

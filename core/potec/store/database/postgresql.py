"""PostgreSQL, with advisory locks.

No lock or setting here outlasts a transaction, so a pooler such as PgBouncer may give each transaction another server
connection.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlalchemy import URL, Connection, create_engine, exc

from potec.errors import InvalidInputError
from potec.store.database.base import EMPTY_INSERTS, Database, lock_is_held
from potec.store.database.urls import connect_args, has_several_hosts, redacted_cause

# A server where this setting is 0 or less rounds the floats that it sends, propensities among them, to 15 digits.
EXACT_FLOATS = "SET LOCAL extra_float_digits = 3"
# Advisory locks belong to a whole PostgreSQL database, so their first key is the schema that holds our tables, or
# that the first migration will put them in.
_OUR_SCHEMA = """coalesce(
    (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('catalogue_versions')),
    (SELECT oid FROM pg_namespace WHERE nspname = current_schema()),
    0
)::integer"""
# A lock's transaction is idle for as long as the work takes. Only PostgreSQL 17 and later have the second setting.
_NO_IDLE_TIMEOUT = """SELECT set_config(name, '0', true) FROM pg_settings
WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"""


class PostgreSQL(Database):
    def __init__(self, url: URL) -> None:
        # Without these, a server that vanishes leaves its clients waiting for many minutes.
        defaults = {"connect_timeout": "5", "keepalives_idle": "20", "tcp_user_timeout": "30000"}
        if has_several_hosts(url):
            defaults["target_session_attrs"] = "read-write"  # libpq would settle for a standby
        url = url.set(drivername="postgresql+psycopg", query={**defaults, **url.query})
        try:
            self.engine = create_engine(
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

    @contextmanager
    def read(self) -> Iterator[Connection]:
        with self.translating_errors(), self.engine.connect() as connection:
            connection.execution_options(isolation_level="REPEATABLE READ")
            connection.exec_driver_sql(EXACT_FLOATS)
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        with self.append() as connection:
            _advisory_lock(connection, "write", wait=True)
            yield connection

    @contextmanager
    def append(self) -> Iterator[Connection]:
        with self.translating_errors(), self.engine.begin() as connection:
            connection.exec_driver_sql(EXACT_FLOATS)
            yield connection

    @contextmanager
    def lock(self, name: str, wait: bool) -> Iterator[None]:
        with self.translating_errors(), self.engine.connect() as connection:
            connection.exec_driver_sql(_NO_IDLE_TIMEOUT)
            if not _advisory_lock(connection, f"{name}.lock", wait):
                raise lock_is_held(name)
            yield

    @contextmanager
    def locks(self, names: Sequence[str]) -> Iterator[None]:
        """One connection holds them all, since the pool has too few for one each."""
        with self.translating_errors(), self.engine.connect() as connection:
            connection.exec_driver_sql(_NO_IDLE_TIMEOUT)
            for name in sorted(names):
                _advisory_lock(connection, f"{name}.lock", wait=True)
            yield

    def check_writable(self) -> None:
        with self.translating_errors(), self.engine.connect() as connection:
            for statement in EMPTY_INSERTS:
                connection.exec_driver_sql(statement)


def try_lock_statement(name: str) -> str:
    """Takes `PostgreSQL.lock` until the transaction ends, unless that means waiting, and gives whether it did."""
    return f"SELECT pg_try_advisory_xact_lock({_lock_keys(f'{name}.lock')})"


def _lock_keys(name: str) -> str:
    # The keys are written into the statement. One with parameters would keep its snapshot while the transaction
    # is idle, and so stop VACUUM from removing any row that died since.
    digest = hashlib.sha256(f"potec {name}".encode()).digest()
    return f"{_OUR_SCHEMA}, {int.from_bytes(digest[:4], signed=True)}"


def _advisory_lock(connection: Connection, name: str, wait: bool) -> bool:
    """Takes the lock until the transaction ends, and says whether it got it.

    The server's time-outs are meant for slow queries, and do not end the wait. `statement_timeout` stays off for the
    rest of the transaction, which may be a migration.
    """
    keys = _lock_keys(name)
    if not wait:
        return bool(connection.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock({keys})").scalar())
    connection.exec_driver_sql("SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0")
    connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({keys}); SET LOCAL lock_timeout TO DEFAULT")
    return True

"""Servers that are set up otherwise than by default."""

import math
import uuid
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from potec.errors import ConflictError
from potec.records import Action
from potec.store import catalogue, pruning
from potec.store.database import DatabaseUnavailableError, connect, open_database, schema
from potec.store.tables.logs import decisions
from tests.support.postgres import Postgres, find_binaries, free_port
from tests.support.server import wait_for
from tests.support.storing import add_decision, import_records, log, rows_in, stored


@pytest.fixture
def admin(postgres_url):
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        yield connection


def with_setting(url, name, value):
    return f"{url}?options=-c{name}%3D{value}"


def test_two_schemas_of_one_database_share_no_lock(postgres):
    url = postgres.new_database(migrated=False)
    with psycopg.connect(url, autocommit=True) as admin:
        admin.execute("CREATE SCHEMA shop; CREATE SCHEMA news")
    with (
        connect(with_setting(url, "search_path", "shop")) as shop,
        connect(with_setting(url, "search_path", "news")) as news,
    ):
        schema.migrate(shop)
        with shop.write():
            schema.migrate(news)
        with shop.lock("train", wait=False), news.lock("train", wait=False):
            add_decision(news, "d")
        assert (rows_in(shop, decisions), rows_in(news, decisions)) == (0, 1)


def test_two_search_paths_to_the_same_tables_share_their_locks(postgres_url, admin):
    admin.execute("CREATE SCHEMA own")
    with (
        open_database(postgres_url) as one,
        open_database(with_setting(postgres_url, "search_path", "own,public")) as other,
        one.lock("train", wait=False),
        pytest.raises(ConflictError),
        other.lock("train", wait=False),
    ):
        pass


@pytest.mark.parametrize("wait", [False, True])
@pytest.mark.parametrize("isolation", ["read%5C%20committed", "serializable"])
def test_a_held_lock_does_not_hold_back_vacuum(postgres_url, admin, wait, isolation):
    admin.execute("CREATE TABLE churn AS SELECT generate_series(1, 1000)")
    url = with_setting(postgres_url, "default_transaction_isolation", isolation)
    with open_database(url) as db, db.lock("train", wait=wait):
        holders = "SELECT backend_xmin, backend_xid FROM pg_stat_activity JOIN pg_locks USING (pid)"
        holders += " WHERE locktype = 'advisory' AND datname = current_database()"
        assert admin.execute(holders).fetchall() == [(None, None)]
        admin.execute("DELETE FROM churn")

        def is_emptied():
            admin.execute("VACUUM churn")
            return admin.execute("SELECT pg_relation_size('churn')").fetchone() == (0,)

        wait_for(is_emptied, seconds=30)


@pytest.mark.parametrize("setting", ["statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout"])
def test_the_servers_time_outs_end_neither_a_lock_nor_the_wait_for_one(postgres_url, admin, setting):
    long_waits = """SELECT count(*) = 2 FROM pg_stat_activity WHERE wait_event = 'advisory'
        AND datname = current_database() AND query_start < clock_timestamp() - interval '1.2 seconds'"""

    def enter(block):
        with block:
            pass

    with (
        open_database(postgres_url) as db,
        open_database(with_setting(postgres_url, setting, "1s")) as impatient,
        ThreadPoolExecutor(2) as threads,
    ):
        with impatient.lock("import", wait=True), db.write():
            waits = [threads.submit(enter, block) for block in (impatient.lock("import", wait=True), impatient.write())]
            wait_for(lambda: admin.execute(long_waits).fetchone()[0] or any(wait.done() for wait in waits))
            assert not any(wait.done() for wait in waits)
        assert [wait.exception() for wait in waits] == [None, None]
        with impatient.read() as connection:
            assert connection.exec_driver_sql(f"SHOW {setting}").scalar() == "1s"


def test_a_role_that_may_only_read_and_change_rows_can_import_and_prune(postgres_url, admin, tmp_path):
    role = f"role_{uuid.uuid4().hex}"
    admin.execute(f"""
        CREATE ROLE {role};
        REVOKE TEMPORARY ON DATABASE {admin.info.dbname} FROM PUBLIC;
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role};
        GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO {role}""")
    with open_database(with_setting(postgres_url, "role", role)) as db:
        catalogue.put(db, [Action("a0", {"price": 1})])
        assert import_records(db, tmp_path, [log(n) for n in range(5)]) == (5, 0, 0)
        assert [row.context["n"] for row in stored(db)] == [0, 1, 2, 3, 4]
        assert pruning.prune(db, before=math.inf).decisions == 5
        db.check_writable()
        admin.execute(f"REVOKE INSERT ON rewards FROM {role}")
        with pytest.raises(DatabaseUnavailableError, match="permission denied for table rewards"):
            db.check_writable()


def test_of_several_hosts_the_one_that_takes_writes_is_used(postgres, postgres_url):
    standby = Postgres(find_binaries())
    try:
        standby.start()
        name = postgres_url.rpartition("/")[2]
        with psycopg.connect(standby.url("postgres"), autocommit=True) as admin:
            admin.execute(f"CREATE DATABASE {name}")
            admin.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        hosts = f"@127.0.0.1:{free_port()},127.0.0.1:{standby.port},"  # the first is down
        with open_database(postgres_url.replace("@", hosts)) as db:
            add_decision(db, "d")
            assert rows_in(db, decisions) == 1
    finally:
        standby.destroy()

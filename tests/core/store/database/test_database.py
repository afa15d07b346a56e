import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import func, select
from sqlalchemy.exc import IntegrityError

from potec.errors import ConflictError, InvalidInputError, PotecError
from potec.store.database import DatabaseUnavailableError, open_database, open_for_dry_run
from potec.store.tables.catalogue import catalogue_versions as versions
from potec.store.tables.logs import decisions
from tests.support.storing import add_decision, rows_in

HOLDER = """
import sys
from potec.store.database import open_database
with open_database(sys.argv[1]).lock("train", wait=True):
    print("held", flush=True)
    sys.stdin.read()
"""

# Permissions do not bind root, so it becomes nobody, once it has imported all that it needs.
LOSING_PERMISSION = """
import os, tempfile
from potec.store.database import DatabaseUnavailableError, open_database
open_database("sqlite:///first.db").close()
if os.geteuid() == 0:
    os.setuid(65534)
with tempfile.TemporaryDirectory(dir="/tmp") as folder, open_database(f"sqlite:///{folder}/potec.db") as db:
    for mode in (0o644, 0o444, 0o644):
        db.path.chmod(mode)
        try:
            db.check_writable()
            print("writable")
        except DatabaseUnavailableError:
            print("refused")
"""


def add_next_version(connection):
    last = connection.scalar(select(func.max(versions.c.version))) or 0
    connection.execute(versions.insert().values(version=last + 1, time=0, implied=False))


def test_writes_run_one_at_a_time(db):
    def write(_):
        with db.write() as connection:
            add_next_version(connection)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(40)))
    assert rows_in(db, versions) == 40


def test_a_failed_write_leaves_nothing_and_frees_the_lock(db):
    with pytest.raises(ZeroDivisionError), db.write() as connection:
        add_next_version(connection)
        raise ZeroDivisionError
    with db.write() as connection:
        assert connection.scalar(select(func.count()).select_from(versions)) == 0


def test_a_read_keeps_its_view_and_blocks_no_writer(db):
    count = select(func.count()).select_from(decisions)
    with db.read() as connection:
        assert connection.scalar(count) == 0
        add_decision(db, "d")
        assert connection.scalar(count) == 0
    assert rows_in(db, decisions) == 1


def test_a_writer_that_never_pauses_lets_another_in(sqlite_url):
    stop, started = threading.Event(), threading.Event()

    def hog():
        with open_database(sqlite_url) as own:
            while not stop.is_set():
                with own.write():
                    started.set()
                    stop.wait(0.02)

    with ThreadPoolExecutor(1) as pool, open_database(sqlite_url) as db:
        hogging = pool.submit(hog)
        try:
            started.wait()
            for n in range(20):
                add_decision(db, str(n))
            assert not hogging.done()
        finally:
            stop.set()
        assert rows_in(db, decisions) == 20


def test_a_broken_constraint_reaches_the_caller_as_it_is(db):
    add_decision(db, "d")
    with pytest.raises(IntegrityError):
        add_decision(db, "d")


def test_a_lock_excludes_other_processes_and_dies_with_its_holder(db, database_url):
    command = [sys.executable, "-c", HOLDER, database_url]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"held"
        with db.lock("import", wait=False), pytest.raises(ConflictError, match="train"), db.lock("train", wait=False):
            pass
        holder.kill()
    with db.lock("train", wait=True):
        add_decision(db, "d")


def test_processes_may_race_to_create_a_new_file(tmp_path):
    def use(n):
        with open_database(f"sqlite:///{tmp_path}/new.db") as db:
            add_decision(db, str(n))
            return rows_in(db, decisions)

    with ThreadPoolExecutor(6) as pool:
        assert max(pool.map(use, range(6))) == 6


@pytest.mark.parametrize("scheme", ["postgres", "postgresql", "postgresql+psycopg", "postgresql+psycopg2"])
def test_every_usual_scheme_reaches_postgresql(postgres_url, scheme):
    assert "%25" in postgres_url
    with open_database(postgres_url.replace("postgresql", scheme, 1)) as db:
        assert rows_in(db, decisions) == 0


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://potec:hunter2@127.0.0.1:{port}/postgres",
        "postgresql://potec@127.0.0.1:{port}/postgres?password=hunter2",
        "postgresql://potec:x@hunter2@127.0.0.1:{port}/postgres",
        "postgresql://potec:hunter2/postgres",
        "postgresql:/potec:hunter2@127.0.0.1",
        "mysql://potec:hunter2@127.0.0.1:{port}/shop",
    ],
)
def test_no_message_shows_the_password(postgres, url):
    with pytest.raises((InvalidInputError, DatabaseUnavailableError), match="POTEC_DATABASE_URL") as caught:
        open_database(url.format(port=postgres.port))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("notes.txt", "not a database"),
        ("no/such.db", "no folder"),
        ("", "unable to open"),
        ("a.db?timeout=x", "option"),
    ],
)
def test_a_path_that_holds_no_database_is_explained(tmp_path, name, cause):
    (tmp_path / "notes.txt").write_text("These are my notes. " * 100)
    with pytest.raises((DatabaseUnavailableError, InvalidInputError), match=cause):
        open_database(f"sqlite:///{tmp_path}/{name}")


def test_a_database_in_memory_is_refused():
    with pytest.raises(InvalidInputError, match="must name a file"):
        open_database("sqlite://")


def test_a_full_database_is_explained_and_recovers(sqlite_url):
    with open_database(sqlite_url) as db:
        with db.write() as connection:
            connection.exec_driver_sql("PRAGMA max_page_count = 1")
        with pytest.raises(DatabaseUnavailableError, match="full"):
            add_decision(db, "d", context="x" * 100_000)
        add_decision(db, "d")


def test_connections_recover_from_a_restart_of_postgresql(postgres, postgres_url):
    with open_database(postgres_url) as db:
        postgres.stop()
        try:
            with pytest.raises(DatabaseUnavailableError):
                add_decision(db, "d")
        finally:
            postgres.start()
        add_decision(db, "d")


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX permissions")
def test_a_change_of_the_files_permissions_is_noticed(tmp_path):
    said = subprocess.check_output([sys.executable, "-c", LOSING_PERMISSION], cwd=tmp_path, text=True)
    assert said.split() == ["writable", "refused", "writable"]


def test_an_old_sqlite_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.34.1")
    with pytest.raises(PotecError, match=r"SQLite 3\.34\.1, and potec needs 3\.35"):
        open_database(f"sqlite:///{tmp_path}/potec.db")
    assert not list(tmp_path.iterdir())


def test_a_dry_run_reads_the_database_that_is_there(db, database_url):
    add_decision(db, "d")
    with open_for_dry_run(database_url) as same:
        assert rows_in(same, decisions) == 1


def test_a_dry_run_creates_no_database(tmp_path):
    with open_for_dry_run(f"sqlite:///{tmp_path}/potec.db") as db:
        assert rows_in(db, decisions) == 0
    assert not list(tmp_path.iterdir())

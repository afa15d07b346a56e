"""Before 3.51.3, SQLite can corrupt a database when a checkpoint runs beside another process's commit.

Only a checkpoint writes to the main file, so its size tells when one has run.
"""

import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from potec.store.database import open_database
from potec.store.driver_connection import CHECKPOINT_COMMITS, DriverConnection
from tests.support.storing import add_decision

WRITER = """
import sys
from potec.store.database import open_database
with open_database(sys.argv[1]) as db, db.write() as connection:
    connection.exec_driver_sql("INSERT INTO eligibilities VALUES ('theirs', '{}')")
    print("writing", flush=True)
    sys.stdin.read()
"""
BEYOND_AUTOMATIC_CHECKPOINT = 5_000_000  # bytes; SQLite makes one at 1,000 pages of 4 KiB


@pytest.fixture
def size(tmp_path):
    return lambda: (tmp_path / "potec.db").stat().st_size


@contextmanager
def another_process_writing(url):
    with subprocess.Popen([sys.executable, "-c", WRITER, url], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline().strip() == b"writing"
        yield
    assert writer.returncode == 0


def append(connection, digest, length):
    with connection.transaction():
        connection.execute("INSERT INTO eligibilities VALUES (?, ?)", (digest, "x" * length))


def test_a_due_checkpoint_does_not_run_until_the_other_process_has_committed(sqlite_url, size):
    before = size()
    with open_database(sqlite_url) as db, closing(DriverConnection(db)) as connection:
        for number in range(CHECKPOINT_COMMITS):
            append(connection, str(number), 5000)
        with another_process_writing(sqlite_url):
            connection.checkpoint_if_due()
            assert size() == before
        assert size() == before
        connection.checkpoint_if_due()
        assert size() > before


def test_closing_makes_no_checkpoint_beside_another_process(sqlite_url, size):
    before = size()
    with open_database(sqlite_url) as db:
        add_decision(db, "d", context="x" * 100_000)
        with another_process_writing(sqlite_url):
            db.close()
            assert size() == before
    assert size() > before  # the other process was the last to close


@pytest.mark.parametrize("way", ["write", "driver connection"])
def test_an_automatic_checkpoint_ends_before_the_writer_lock_is_released(sqlite_url, size, monkeypatch, way):
    sizes = []
    with open_database(sqlite_url) as db, closing(DriverConnection(db)) as connection:
        writer_lock = db.writer_lock

        @contextmanager
        def watched_lock():
            with writer_lock():
                sizes.append(size())
                yield
                sizes.append(size())

        monkeypatch.setattr(db, "writer_lock", watched_lock)
        if way == "write":
            add_decision(db, "d", context="x" * BEYOND_AUTOMATIC_CHECKPOINT)
        else:
            append(connection, "ours", BEYOND_AUTOMATIC_CHECKPOINT)
    at_start, at_end = sizes
    assert at_start < BEYOND_AUTOMATIC_CHECKPOINT < at_end == size()

"""The probes."""

import psycopg

from tests.support.in_process import problem, service_client
from tests.support.server import serving


def test_the_probes_answer_head_without_a_key(sqlite_url):
    with serving(sqlite_url, api_key="a" * 32, admin_key="b" * 32) as server:
        for path in ("/healthz", "/readyz"):
            answer = server.http.head(path)
            assert (answer.status_code, answer.content) == (200, b"")
            assert answer.headers["content-length"] == server.http.get(path).headers["content-length"]


def test_a_read_only_postgresql_is_not_ready(postgres_url):
    with psycopg.connect(postgres_url, autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE {admin.info.dbname} SET default_transaction_read_only = on")
        with service_client(postgres_url) as client:
            problem(client.get("/readyz"), 503)
            assert client.head("/readyz").status_code == 503
            assert client.get("/healthz").status_code == 200
            admin.execute(f"ALTER DATABASE {admin.info.dbname} RESET default_transaction_read_only")
            others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
            admin.execute(f"SELECT pg_terminate_backend(pid, 10000) {others}")
            assert client.get("/readyz").status_code == 200


def test_a_read_only_sqlite_file_is_not_ready(sqlite_url, tmp_path):
    # Permissions do not bind root. SQLite also treats as read-only a file whose header has a later write version.
    with (tmp_path / "potec.db").open("r+b") as file:
        file.seek(18)
        file.write(b"\3")
    with service_client(sqlite_url) as client:
        problem(client.post("/v1/decisions", json={"context": {}, "candidates": [{"action": "a"}]}), 503)
        problem(client.get("/readyz"), 503)
        with client.service.db.writer_lock():  # as while a worker is trying to write
            problem(client.get("/readyz"), 503)


def test_a_deleted_sqlite_file_is_not_ready(sqlite_url, tmp_path):
    with service_client(sqlite_url) as client:
        assert client.get("/readyz").status_code == 200
        (tmp_path / "potec.db").unlink()
        problem(client.get("/readyz"), 503)


def test_another_writer_does_not_make_it_unready(db, database_url):
    with service_client(database_url) as client, db.write():
        assert client.get("/readyz").status_code == 200

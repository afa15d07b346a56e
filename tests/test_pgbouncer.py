"""The product behind a real PgBouncer in transaction mode. `benchmarks/pooling.py` sends a larger load."""

import json
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from sqlalchemy import select

from potec.errors import ConflictError
from potec.store import bulk, models
from potec.store.database import open_database
from potec.store.tables.logs import decisions
from tests.support.mixed_load import lost_records, send_mixed
from tests.support.server import serving
from tests.support.storing import import_records, log, rows_in, stored
from tests.support.traffic import stock

# What a client may leave behind in a session, for the next client of that server connection to meet.
LEFT_BEHIND = """SELECT name FROM pg_prepared_statements
    UNION ALL SELECT name FROM pg_cursors WHERE is_holdable
    UNION ALL SELECT relname FROM pg_class WHERE relpersistence = 't'
    UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
    UNION ALL SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'client_encoding'"""


def assert_sessions_are_clean(url):
    """PgBouncer hands out its server connections in turn, so this visits all ten."""
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as connection:
        for _ in range(10):
            assert connection.execute(LEFT_BEHIND).fetchall() == []


def test_two_workers_lose_no_acknowledged_record(pooled, postgres_url):
    stock(postgres_url, 0)
    with serving(pooled(postgres_url), workers=2) as server:
        acknowledged = send_mixed(server.port, requests=800)
    assert acknowledged.statuses.keys() == {200, 204} and acknowledged.excluding and acknowledged.activations
    assert lost_records(postgres_url, acknowledged) == {"decisions": 0, "exclusions": 0, "rewards": 0, "activations": 0}
    assert_sessions_are_clean(pooled(postgres_url))


def test_an_event_is_in_the_next_history_on_another_replica_and_rewards_once(pooled, postgres_url):
    stock(postgres_url)
    settings = {"event_rewards": '{"click": 1}', "reward_aggregation": "sum"}
    with serving(pooled(postgres_url), **settings) as one, serving(pooled(postgres_url), **settings) as other:
        clicked = []
        for n in range(12):
            request = {"context": {}, "subject": "u", "exclude_seen": True}
            clicked.append((one, other)[n % 2].http.post("/v1/decisions", json=request).json()["action"])
            click = {"subject": "u", "action": clicked[-1], "type": "click", "event_id": f"click-{n}"}
            views = [{"subject": "v", "action": "a0", "event_id": f"view-{n}-{k}"} for k in range(150)]
            # Both replicas get the same events at once, in opposite orders.
            bodies = {one: [click, *views], other: [*views[::-1], click]}
            with ThreadPoolExecutor(2) as pool:
                sent = [pool.submit(to.http.post, "/v1/events", json={"events": bodies[to]}) for to in bodies]
            assert [each.result().status_code for each in sent] == [200, 200]
        found = other.http.get("/v1/subjects/u").json()
        assert [log["context"]["history"] for log in found["decisions"]] == [clicked[:n] for n in range(12)]
        assert [log["reward"] for log in found["decisions"]] == [1] * 12 and len(set(clicked)) == 12
        assert one.http.delete("/v1/subjects/v").json()["events"] == 12 * 150
    assert_sessions_are_clean(pooled(postgres_url))


def test_an_import_in_many_chunks(pooled, postgres_url, tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CHUNK_ROWS", 10)
    records = [log(n, decision_id=f"d{n}", exclude=[f"b{n}"]) for n in range(200)]
    with open_database(pooled(postgres_url)) as db:
        assert import_records(db, tmp_path, records[:150]) == (150, 0, 0)
        assert import_records(db, tmp_path, records) == (50, 150, 0)
        assert [row.decision_id for row in stored(db)] == [record["decision_id"] for record in records]
    assert_sessions_are_clean(pooled(postgres_url))


def test_a_lock_holds_while_other_transactions_come_and_go(pooled, postgres_url):
    with open_database(pooled(postgres_url)) as db:
        with db.lock("train", wait=True):
            for _ in range(10):
                with pytest.raises(ConflictError), db.lock("train", wait=False):
                    pass
        with db.lock("train", wait=False):
            pass
    assert_sessions_are_clean(pooled(postgres_url))


def test_floats_keep_every_digit_where_the_server_would_round_them(pooled, postgres_url, tmp_path):
    propensity = 0.1 + 0.2  # it takes 17 digits
    with psycopg.connect(postgres_url, autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE {admin.info.dbname} SET extra_float_digits = 0")
    for url in (postgres_url, pooled(postgres_url)):
        with psycopg.connect(url) as plain:
            assert plain.execute("SELECT %s::float8", [propensity]).fetchone() == (0.3,)
        with open_database(url) as db:
            import_records(db, tmp_path, [log(decision_id="d", propensity=propensity)])
            assert [row.propensity for row in stored(db)] == [propensity]
            for transaction in (db.read, db.write, db.append):
                with transaction() as connection:
                    assert connection.scalar(select(decisions.c.propensity)) == propensity
    assert_sessions_are_clean(pooled(postgres_url))


def test_migrating_importing_from_a_query_and_training(pooled, postgres, potec):
    url = pooled(postgres.new_database(migrated=False))
    env = {"POTEC_DATABASE_URL": url}
    query = """SELECT n % 2 AS x, 'a' || n / 2 % 4 AS action, (n % 2 = n / 2 % 2)::int AS reward, 0.25 AS propensity
        FROM generate_series(1, 2500) AS n"""
    potec("migrate", env=env)
    potec("import", "logs", "--from-sql", url, "--query", query, env=env)
    trained = json.loads(potec("train", "--json", env=env).stdout)
    with open_database(url) as db:
        assert rows_in(db, decisions) == 2500
        assert [model.model for model in models.listing(db)] == [trained["model"]]
        models.load(db, trained["model"])
    assert_sessions_are_clean(url)

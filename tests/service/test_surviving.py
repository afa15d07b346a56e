"""Real processes under load, while things go wrong around them."""

import json
import re
import resource
import selectors
import socket
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import update

from potec.findings import TrainingSummary
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.store import models, registry
from potec.store.database import open_database
from potec.store.tables.models import model_parts
from potec_service.http.bodies import MAX_BODY_BYTES, MAX_BUFFERED_BYTES
from tests.support.in_process import problem, service_client
from tests.support.models import small_model
from tests.support.server import PATIENCE, environment, serving, wait_for
from tests.support.traffic import CONTEXT, Traffic, stock, stored_logs

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses prlimit and /proc")
QUICK = 10  # seconds on a loaded machine; a request that waited for the database would take 30


def serves(server, model):
    return server.http.get("/readyz").json().get("model") == model


def assert_each_names_its_model(url, traffic):
    """Gives the models that decided."""
    assert set(traffic.statuses) == {200, 204}
    traffic.assert_all_stored(url)
    named = {answer["model"] for answer in traffic.decisions.values()}
    with open_database(url) as db:
        choices = {name: ModelPolicy(Runtime(models.load(db, name)), 0.05).consider(CONTEXT) for name in named}
    for answer in traffic.decisions.values():
        assert answer["propensity"] == pytest.approx(
            choices[answer["model"]].decision_for(answer["action"]).propensity, rel=1e-4
        )
    return named


def write_logs(path, count):
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        for x, action in zip(rng.normal(size=count).tolist(), rng.integers(40, size=count).tolist(), strict=True):
            log = {
                "context": {"x": x},
                "action": f"a{action}",
                "reward": (x > 0) == (action < 20),
                "propensity": 1 / 40,
            }
            print(json.dumps(log), file=file)
    return path


def test_after_sigkill_under_load_everything_acknowledged_is_there(database_url):
    stock(database_url, 0)
    with serving(database_url) as server, Traffic(server, clients=16) as traffic:
        traffic.wait_for_more(400)
        server.kill()
    traffic.assert_all_stored(database_url)


@pytest.mark.parametrize("mode", ["fast", "immediate"])
def test_postgresql_restarted_under_load(postgres, postgres_url, mode):
    stock(postgres_url, 0)
    with serving(postgres_url, reload_seconds=0.2) as server:
        with Traffic(server) as traffic:
            traffic.wait_for_more(100)
            postgres.stop(mode)
            try:
                traffic.wait_for_more(30, status=503)
                refused = server.http.post("/v1/decisions", json={"context": CONTEXT})
                assert "database" in problem(refused, 503) and refused.headers["retry-after"]
                for method, path in (("GET", "/readyz"), ("GET", "/v1/decisions/d"), ("DELETE", "/v1/actions/a1")):
                    problem(server.http.request(method, path), 503)
                assert server.http.get("/healthz").is_success and server.http.get("/metrics").is_success
            finally:
                postgres.start()
            traffic.wait_for_more(100)
        assert server.http.get("/readyz").is_success and "s3cret" not in server.log()
    assert set(traffic.statuses) == {200, 204, 503} and traffic.slowest < QUICK
    traffic.assert_all_stored(postgres_url)


@on_linux
def test_a_full_disk(sqlite_url):
    """The kernel refuses the service every write to a file, as it does when a disk is full."""
    _, later = stock(sqlite_url, 0, 1)
    with serving(sqlite_url, reload_seconds=0.1) as server, Traffic(server) as traffic, open_database(sqlite_url) as db:
        traffic.wait_for_more(100)
        usual, processes = resource.getrlimit(resource.RLIMIT_FSIZE), server.workers() + server.committers()
        for pid in processes:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
        traffic.wait_for_more(30, status=503)
        registry.promote(db, later, "It cannot be copied to disk, and is held in memory.")
        wait_for(lambda: serves(server, later))
        for pid in processes:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
        traffic.wait_for_more(100)
    assert set(traffic.statuses) <= {200, 204, 503, 0} and traffic.slowest < QUICK
    traffic.assert_all_stored(sqlite_url)


def test_a_database_that_hangs_gets_quick_refusals_and_no_refused_decision_is_stored(database_url):
    stock(database_url, 0)
    with serving(database_url, write_timeout_seconds=1) as server, open_database(database_url) as db:
        with db.write() as connection:
            if connection.dialect.name == "postgresql":
                connection.exec_driver_sql("LOCK TABLE decisions")
            for _ in range(20):
                refused = server.http.post("/v1/decisions", json={"context": CONTEXT})
                assert "too slow" in problem(refused, 503) and refused.elapsed.total_seconds() < QUICK
            assert server.http.get("/metrics").is_success
            if connection.dialect.name == "postgresql":
                assert "too slow" in problem(server.http.get("/v1/decisions/d"), 503)
        body = {"context": CONTEXT, "decision_id": "after"}
        wait_for(lambda: server.http.post("/v1/decisions", json=body).is_success)
    assert set(stored_logs(database_url)) == {"after"}


def flood(stack, server, count, body):
    """Sends a request on each of so many connections, and returns a function that waits for the next status."""
    request = b"POST /v1/decisions HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)
    waiting = stack.enter_context(selectors.DefaultSelector())
    for _ in range(count):
        connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), PATIENCE))
        connection.sendall(request)
        waiting.register(connection, selectors.EVENT_READ)

    def next_status():
        connection = waiting.select(PATIENCE)[0][0].fileobj
        waiting.unregister(connection)
        return int(connection.recv(100).split()[1])

    return next_status


def test_overload_is_shed_and_what_was_admitted_is_served(sqlite_url):
    stock(sqlite_url, 0)
    with serving(sqlite_url, max_pending_requests=50) as server, open_database(sqlite_url) as db, ExitStack() as stack:
        with db.write():  # nothing can finish, so the requests pile up
            next_status = flood(stack, server, 200, b'{"context": {}}')
            assert [next_status() for _ in range(150)] == [503] * 150
            assert "potec_shed_requests_total 150.0" in server.http.get("/metrics").text
            assert server.http.get("/healthz").is_success
        assert [next_status() for _ in range(50)] == [200] * 50
    assert len(stored_logs(sqlite_url)) == 50


@on_linux
def test_memory_stays_bounded_under_a_flood_of_large_requests(sqlite_url):
    stock(sqlite_url, 0)
    body = json.dumps({"context": {"note": "x" * (MAX_BODY_BYTES // 5)}}).encode()

    def peak(server):
        return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1])

    with serving(sqlite_url) as server, open_database(sqlite_url) as db, ExitStack() as stack:
        before, admitted = peak(server), MAX_BUFFERED_BYTES // len(body)
        with db.write():
            next_status = flood(stack, server, 200, body)
            assert {next_status() for _ in range(200 - admitted)} == {503}
            assert peak(server) - before < 5 * MAX_BUFFERED_BYTES < 200 * len(body) / 2 + 2**20
        assert 200 in {next_status() for _ in range(admitted)}
        assert server.http.post("/v1/decisions", content=body).is_success


def test_promotions_under_load_with_two_replicas(postgres_url):
    first, second, third = stock(postgres_url, 0, 1, 2)
    with (
        serving(postgres_url, reload_seconds=0.1) as one,
        serving(postgres_url, reload_seconds=0.1) as other,
        open_database(postgres_url) as db,
        Traffic(one, other) as traffic,
    ):
        for model in (second, third, first, third, None):
            traffic.wait_for_more(40)
            live = (registry.promote(db, model, "A test.") if model else registry.rollback(db, "A test.")).model
            wait_for(lambda live=live: serves(one, live) and serves(other, live))
    assert assert_each_names_its_model(postgres_url, traffic) == {first, second, third}


def broken_models(db):
    """Stores each as the live model, and yields its id."""
    sound = small_model(seed=5)
    damaged = models.save(db, sound, TrainingSummary(), "waiting")
    with db.write() as connection:
        connection.execute(update(model_parts).where(model_parts.c.model == damaged).values(content=b"rot"))
    yield registry.promote(db, damaged, "A test.").model
    for faults in (
        {"context_graph": b"not ONNX"},
        {"vectors": sound.vectors * np.nan},
        {"cluster": sound.cluster[:3]},
        {"manifest": replace(sound.manifest, format_version=999)},
    ):
        yield models.save(db, replace(sound, **faults), TrainingSummary(), "live")


def test_a_broken_model_leaves_the_old_one_serving(sqlite_url):
    old, good = stock(sqlite_url, 0, 1)
    with serving(sqlite_url, reload_seconds=0.1) as server, open_database(sqlite_url) as db, Traffic(server) as traffic:
        for broken in broken_models(db):
            wait_for(lambda broken=broken: broken in server.log())
            traffic.wait_for_more(10)
        wait_for(lambda: "potec_model_fault 1.0" in server.http.get("/metrics").text)
        assert server.http.get("/readyz").json() == {"status": "degraded", "model": old}
        with service_client(sqlite_url) as started_later:
            assert started_later.get("/readyz").json() == {"status": "degraded", "model": old}
        registry.promote(db, good, "A test.")
        wait_for(lambda: server.http.get("/readyz").json() == {"status": "ready", "model": good})
        traffic.wait_for_more(20)
    assert assert_each_names_its_model(sqlite_url, traffic) == {old, good}


def test_with_no_model_that_loads_it_is_not_ready_and_decides_uniformly(sqlite_url):
    stock(sqlite_url)
    with open_database(sqlite_url) as db:
        next(broken_models(db))
    with service_client(sqlite_url) as client:
        assert "did not load" in problem(client.get("/readyz"), 503)
        assert client.post("/v1/decisions", json={"context": {}}).json()["model"] is None


def test_a_trainer_killed_at_any_step_fails_no_request(sqlite_url, potec, tmp_path):
    (old,) = stock(sqlite_url, 0)
    potec("import", "logs", write_logs(tmp_path / "logs.jsonl", 110))
    with serving(sqlite_url, reload_seconds=0.1) as server, open_database(sqlite_url) as db:
        with Traffic(server, clients=2, pause=0.02) as traffic:
            done = subprocess.run(
                [sys.executable, "-m", "tests.support.doomed_trainer", "train", "--method", "regression"],
                cwd=Path(__file__).parents[2],
                env=environment(sqlite_url, promotion="always", reward_window_seconds=86400),
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0 and int(done.stdout) >= 5, done.stdout + done.stderr
            wait_for(lambda: serves(server, models.resolve(db, "live")))
            traffic.wait_for_more(5)
        assert assert_each_names_its_model(sqlite_url, traffic) >= {old, models.resolve(db, "latest")} != {old}


def test_a_large_import_and_a_training_run_beside_traffic_fail_no_request(sqlite_url, potec, tmp_path):
    """On SQLite, where they take turns with the service to write."""
    stock(sqlite_url, 0)
    env = {"POTEC_PROMOTION": "always"}
    with (
        serving(sqlite_url, reload_seconds=0.1, write_timeout_seconds=5) as server,
        Traffic(server, clients=2, pause=0.01) as traffic,
    ):
        potec("import", "logs", write_logs(tmp_path / "logs.jsonl", 20_000), env=env)
        trained = json.loads(potec("train", "--json", "--max-rows", 200, "--method", "regression", env=env).stdout)
        wait_for(lambda: serves(server, trained["model"]))
        traffic.wait_for_more(5)
    assert len(assert_each_names_its_model(sqlite_url, traffic)) == 2

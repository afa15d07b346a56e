"""`potec serve`, as real processes."""

import http.client
import json
import os
import re
import signal
import socket
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from scipy.stats import chisquare

from potec.store import catalogue
from potec.store.database import open_database
from tests.support.server import PATIENCE, serving, wait_for
from tests.support.traffic import CONTEXT, Traffic, post, stock, stored_logs

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def connect(server):
    return closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=PATIENCE))


def in_parallel(servers, requests, clients=16):
    """Each of the clients sends all the requests. Gives every client's answers."""

    def send(number):
        with connect(servers[number % len(servers)]) as connection:
            return [post(connection, path, body) for path, body in requests]

    with ThreadPoolExecutor(clients) as pool:
        return list(pool.map(send, range(clients)))


def sample(server, name, **labels):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    found = (each for family in families for each in family.samples if each.name == name)
    return sum(each.value for each in found if each.labels.items() >= labels.items())


def test_in_20000_decisions_each_action_comes_as_often_as_its_propensity_says(sqlite_url):
    stock(sqlite_url, 0)
    with serving(sqlite_url, exploration=0.3) as server:
        batches = in_parallel([server], [("/v1/decisions", {"context": CONTEXT})] * 625, clients=32)
    answers = [answer for batch in batches for _, answer in batch]
    assert len({answer["decision_id"] for answer in answers}) == 20_000
    for field, chance, kinds in (("action", "propensity", 40), ("cluster", "cluster_propensity", 4)):
        counts = Counter((answer[field], answer[chance]) for answer in answers)
        chances = np.array([chance for _, chance in counts])
        assert len(counts) == kinds and chances.sum() == pytest.approx(1, abs=1e-9)
        assert chances.max() > 1.5 * chances.min()
        assert chisquare(list(counts.values()), 20_000 * chances).pvalue > 1e-6


def test_it_never_imports_torch(sqlite_url):
    stock(sqlite_url, 0)
    with serving(sqlite_url, command=[sys.executable, "-X", "importtime", "-m", "potec_cli"]) as server:
        assert server.http.post("/v1/slates", json={"context": CONTEXT, "count": 2}).is_success
        assert all(server.http.get(path).is_success for path in ("/", "/docs", "/openapi.json", "/metrics", "/readyz"))
        imported = set(re.findall(r"^import time:.*\| +(\w+)", server.log(), re.MULTILINE))
    assert "onnxruntime" in imported and not imported & {"torch", "scipy", "sklearn", "onnx"}


def test_replicas_that_race_for_one_id_give_one_answer_and_one_record(database_url):
    stock(database_url, 0)
    requests = []
    for name in map(str, range(25)):
        requests += [
            ("/v1/decisions", {"context": CONTEXT, "decision_id": name, "exclude": [name]}),
            ("/v1/slates", {"context": CONTEXT, "slate_id": name, "count": 3}),
            ("/v1/rewards", {"decision_id": name, "reward": 1, "reward_id": "click"}),
        ]
    with serving(database_url) as one, serving(database_url) as other:
        first, *rest = in_parallel([one, other], requests, clients=6)
    assert {status for status, _ in first} == {200, 204} and all(answers == first for answers in rest)
    stored = stored_logs(database_url)
    assert len(stored) == 100 and all(stored[str(name)].reward == 1 for name in range(25))


@on_linux
def test_workers_share_one_action_table_add_up_their_metrics_and_end_with_their_supervisor(sqlite_url):
    (model,) = stock(sqlite_url, 0)
    with serving(sqlite_url, workers=2) as server:
        maps = [Path(f"/proc/{pid}/maps").read_text() for pid in server.workers()]
        (table,) = {re.search(r"\S+/models/[0-9a-f]{64}", text)[0] for text in maps}
        assert Path(table).parents[1].stat().st_mode & 0o777 == 0o700
        for pid in server.workers():  # a stopped worker accepts no connection, so each has its turn
            os.kill(pid, signal.SIGSTOP)
            in_parallel([server], [("/v1/decisions", {"context": CONTEXT})] * 10, clients=3)
            os.kill(pid, signal.SIGCONT)
        wait_for(lambda: sample(server, "potec_request_seconds_count", route="/v1/decisions", status="200") == 60)
        assert sample(server, "potec_decisions_total", model=model) == 60
        assert sample(server, "potec_model_share", model=model, role="live") == 1
        os.kill(server.workers()[0], signal.SIGKILL)
        wait_for(lambda: len(server.workers()) == 3)
        server.http.headers["Connection"] = "close"
        assert sample(server, "potec_decisions_total") == 60
        server.process.kill()
        wait_for(lambda: server.log().count("Finished server process") == 2)


def test_a_running_service_follows_the_catalogue(sqlite_url):
    stock(sqlite_url, 0)
    with serving(sqlite_url, reload_seconds=0.1) as server, open_database(sqlite_url) as db:
        body = {"context": CONTEXT, "candidates": ["a1", "a2"]}
        assert server.http.post("/v1/decisions", json=body).json()["ignored"] == []
        catalogue.remove(db, ["a1"])
        wait_for(lambda: server.http.post("/v1/decisions", json=body).json()["ignored"] == ["a1"])


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_answers_what_is_in_hand_and_leaves_nothing_behind(sqlite_url, workers):
    stock(sqlite_url, 0)
    body = json.dumps({"context": CONTEXT, "decision_id": "slow"}).encode()
    head = (
        f"POST /v1/decisions HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    with (
        serving(sqlite_url, workers=workers) as server,
        socket.create_connection(("127.0.0.1", server.port), PATIENCE) as slow,
    ):
        slow.sendall(head.encode())
        assert slow.recv(100).startswith(b"HTTP/1.1 100")
        with Traffic(server) as traffic:
            traffic.wait_for_more(30)
            server.process.terminate()
            wait_for(lambda: server.log().count("Shutting down") == workers)
            slow.sendall(body)
            assert slow.recv(100).startswith(b"HTTP/1.1 200")
            assert server.process.wait(PATIENCE) == 0
        assert not list(server.folder.glob("potec-serve-*"))
    assert set(traffic.statuses) <= {200, 204, 0}
    assert set(traffic.assert_all_stored(sqlite_url)) == {"slow", *traffic.decisions}


def test_the_log_is_json_lines_and_holds_no_key(sqlite_url):
    with serving(sqlite_url, api_key="api-s3cret", admin_key="admin-s3cret") as server:
        for key in ("api-s3cret", "admin-s3cret", "wrong-s3cret"):
            for path in ("/v1/decisions", "/metrics"):
                assert "s3cret" not in server.http.post(path, headers={"Authorization": f"Bearer {key}"}).text
        server.stop()
        lines = server.log().splitlines()
    assert all(json.loads(line).keys() >= {"time", "level", "message"} and "s3cret" not in line for line in lines)


def test_a_port_in_use_is_named(potec):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = potec("serve", "--port", taken.getsockname()[1], check=False)
    assert done.returncode and "in use" in done.stderr and "--port" in done.stderr

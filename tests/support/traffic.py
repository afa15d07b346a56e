"""Clients that keep a service busy and remember what it acknowledged."""

import http.client
import itertools
import json
import threading
import time
import uuid
from collections import Counter

from potec.findings import TrainingSummary
from potec.store import catalogue, logs, models
from potec.store.database import open_database
from tests.support.models import small_catalogue, small_model
from tests.support.server import PATIENCE, wait_for

CONTEXT = {"x": 0.5, "country": "fi"}


def stock(url, *seeds):
    """Stores the small catalogue and a model for each seed, the first of them live. Gives the models' ids."""
    with open_database(url) as db:
        catalogue.put(db, small_catalogue())
        statuses = itertools.chain(["live"], itertools.repeat("waiting"))
        return [models.save(db, small_model(seed=seed), TrainingSummary(), next(statuses)) for seed in seeds]


def stored_logs(url):
    """By id. Rewards are summed, so that one stored twice shows."""
    with open_database(url) as db:
        found = logs.read(db, logs.RewardRules(0, 0, "sum"), time.time(), trainable_only=False)
        return {log.decision_id: log for log in found}


def post(connection, path, body):
    connection.request("POST", path, json.dumps(body).encode())
    response = connection.getresponse()
    return response.status, json.loads(response.read() or "null")


class Traffic:
    """Each client asks for a decision and rewards it, over and over. A failed connection has the status 0."""

    def __init__(self, *servers, clients=6, pause=0.0):
        self.decisions, self.rewarded, self.answers = {}, set(), []
        self._stop, self._pause = threading.Event(), pause
        ports = itertools.cycle(server.port for server in servers)
        self._threads = [threading.Thread(target=self._run, args=(next(ports),)) for _ in range(clients)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    @property
    def statuses(self):
        return Counter(status for status, _ in list(self.answers))

    @property
    def slowest(self):
        return max(seconds for _, seconds in self.answers)

    def wait_for_more(self, count, status=200):
        target = self.statuses[status] + count
        wait_for(lambda: self.statuses[status] >= target)

    def assert_all_stored(self, url):
        stored = stored_logs(url)
        assert self.decisions and self.rewarded
        for decision_id, answer in self.decisions.items():
            assert {field: getattr(stored[decision_id], field) for field in answer} == answer
        assert all(stored[decision_id].reward == 1 for decision_id in self.rewarded)
        return stored

    def _run(self, port):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        for turn in itertools.count():
            if self._stop.wait(self._pause):
                break
            named = {"decision_id": uuid.uuid4().hex} if turn % 2 else {}
            status, answer = self._send(connection, "/v1/decisions", {"context": CONTEXT} | named)
            if status == 200:
                self.decisions[answer["decision_id"]] = answer
                status, _ = self._send(connection, "/v1/rewards", {"decision_id": answer["decision_id"], "reward": 1})
                if status == 204:
                    self.rewarded.add(answer["decision_id"])
        connection.close()

    def _send(self, connection, path, body):
        started = time.monotonic()
        try:
            status, answer = post(connection, path, body)
        except (OSError, http.client.HTTPException):
            connection.close()
            status, answer = 0, None
        self.answers.append((status, time.monotonic() - started))
        if status not in (200, 204):
            time.sleep(0.02)
        return status, answer

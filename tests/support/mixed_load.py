"""Requests of every kind that writes, and a comparison of what was acknowledged with what is stored."""

import http.client
import itertools
import random
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field

from sqlalchemy import select

from potec.store.database import open_database
from potec.store.tables.logs import decisions, eligibilities, rewards
from tests.support.server import PATIENCE
from tests.support.traffic import CONTEXT, post


@dataclass
class Acknowledged:
    """What the service answered with 2xx, by decision id."""

    statuses: Counter = field(default_factory=Counter)
    decisions: dict = field(default_factory=dict)  # the action and the propensity
    excluding: set = field(default_factory=set)
    rewards: dict = field(default_factory=dict)
    activations: set = field(default_factory=set)


def send_mixed(port, requests, clients=8):
    """Sends exactly so many requests to a service on loopback that has the small catalogue."""
    acknowledged, tickets = Acknowledged(), itertools.count()

    def run_client(seed):
        statuses, answer = Counter(), None
        script = _script(random.Random(seed), acknowledged)
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
            path, body = next(script)
            while next(tickets) < requests:
                status, answer = post(connection, path, body)
                statuses[status] += 1
                path, body = script.send((status, answer))
        return statuses

    with ThreadPoolExecutor(clients) as threads:
        acknowledged.statuses = sum(threads.map(run_client, range(clients)), Counter())
    return acknowledged


def lost_records(url, acknowledged):
    """How many acknowledged records of each kind are missing from the database, or differ from their answers."""
    with open_database(url) as db, db.read() as connection:
        stored = {row.decision_id: row for row in connection.execute(select(decisions))}
        digests = set(connection.scalars(select(eligibilities.c.digest)))
        stored_rewards = Counter(map(tuple, connection.execute(select(rewards.c.decision_id, rewards.c.reward))))
    intact = {name for name, row in stored.items() if (row.action, row.propensity) == acknowledged.decisions.get(name)}
    with_exclusions = {name for name, row in stored.items() if row.eligibility in digests}
    active = {name for name, row in stored.items() if not row.deferred}
    return {
        "decisions": len(acknowledged.decisions.keys() - intact),
        "exclusions": len(acknowledged.excluding - with_exclusions),
        "rewards": sum(stored_rewards[reward] != 1 for reward in acknowledged.rewards.items()),
        "activations": len(acknowledged.activations - active),
    }


def _script(rng, acknowledged):
    """Yields one client's requests, and is sent the status and the body of each answer."""
    while True:
        path, body = _decision_request(rng)
        status, answer = yield path, body
        if status != 200:
            continue
        made = answer.get("decisions", [answer])
        for decision in made:
            acknowledged.decisions[decision["decision_id"]] = decision["action"], decision["propensity"]
            if "exclude" in body:
                acknowledged.excluding.add(decision["decision_id"])
        decision_id = rng.choice(made)["decision_id"]
        if body["defer"]:
            status, _ = yield "/v1/activations", {"decision_id": decision_id}
            if status == 204:
                acknowledged.activations.add(decision_id)
        reward = {"decision_id": decision_id, "reward": rng.random()}
        if rng.random() < 0.5:
            reward["reward_id"] = "click"
        status, _ = yield "/v1/rewards", reward
        if status == 204:
            acknowledged.rewards[decision_id] = reward["reward"]


def _decision_request(rng):
    is_slate = rng.random() < 0.2
    body = {"context": CONTEXT, "defer": rng.random() < 0.1}
    if rng.random() < 0.5:
        body["slate_id" if is_slate else "decision_id"] = uuid.uuid4().hex
    if rng.random() < 0.5:
        body["exclude"] = [f"a{number}" for number in rng.sample(range(40), 2)]
    return ("/v1/slates", body | {"count": 3}) if is_slate else ("/v1/decisions", body)

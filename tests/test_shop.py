"""A shop with two scenarios, a stock filter, changing stock and a control group, on real processes."""

import json
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import count
from typing import NamedTuple

from scipy.stats import binomtest

from potec_client import Action, Client, Event
from tests.support import sequels
from tests.support.server import serving
from tests.support.storing import write_lines

RELOAD_SECONDS = 3  # The service polls five times as often, which leaves a busy machine over two seconds to spare.
ROUND = 500  # requests
IN_STOCK = {"in_stock": True}
REWARDED_BY = {"home": "click", "email": "open"}
LAST_BOUGHT = (0, 3)  # by the shop's two kinds of customer, who want the sequel of that
BASELINE = "sku-31"
# A customer's chance of responding. In the e-mail the shop's own choice is the better one, so the lifts differ.
CHANCE_OF_SEQUEL, CHANCE_OF_OTHER = 0.7, 0.3
CHANCE_OF_BASELINE = {"home": 0.25, "email": 0.9}
NEVER_IN_STOCK = {f"sku-{number}" for number in range(40, 60)}
SURPRISE = 1e-8  # Hundreds of counts are tested, so a correct service fails once in some 100,000 runs.


class Visit(NamedTuple):
    scenario: str
    action: str
    sent: float
    answered: float


def chance(scenario, last_bought, action):
    if action == BASELINE:
        return CHANCE_OF_BASELINE[scenario]
    return CHANCE_OF_SEQUEL if action == f"sku-{sequels.sequel(last_bought)}" else CHANCE_OF_OTHER


class Shop:
    def __init__(self, client):
        self._client = client
        self._customers = count()
        self.visits = []
        self.responses = []
        self._owed = Counter()

    def serve_a_round(self):
        with ThreadPoolExecutor(4) as pool:  # Each thread's connection goes to whichever worker accepts it.
            answers = list(pool.map(self._visit, [next(self._customers) for _ in range(ROUND)]))
        for visit, subject, last_bought, group in answers:
            self.visits.append(visit)
            # Responses are spread evenly, not drawn, so that no bad luck can take the lift out of its interval.
            self._owed[visit.scenario, group] += chance(visit.scenario, last_bought, visit.action)
            if self._owed[visit.scenario, group] >= 1:
                self._owed[visit.scenario, group] -= 1
                self.responses.append(Event(subject, visit.action, REWARDED_BY[visit.scenario]))

    def _visit(self, number):
        scenario = ("home", "email")[number % 2]
        last_bought = LAST_BOUGHT[number // 2 % 2]
        subject = f"customer-{number}"
        own_filter = IN_STOCK if scenario == "email" else None  # The home page has a standing one.
        context = {"history": [f"sku-{last_bought}"]}
        sent = time.monotonic()
        decision = self._client.decide(
            context, scenario=scenario, subject=subject, baseline=BASELINE, filter=own_filter
        )
        return Visit(scenario, decision.action, sent, time.monotonic()), subject, last_bought, decision.group


def test_a_shop_with_two_scenarios_changing_stock_and_a_control_group(potec, sqlite_url, tmp_path):
    products = [{"action": each.action, "in_stock": each.action not in NEVER_IN_STOCK} for each in sequels.CATALOGUE]
    potec("import", "actions", write_lines(tmp_path / "products.jsonl", products))
    potec("import", "events", write_lines(tmp_path / "events.jsonl", map(asdict, sequels.events())))
    potec("train")
    for scenario, own in {"home": f"filter={json.dumps(IN_STOCK)}", "email": "exploration=0.3"}.items():
        rewards = f"event_rewards={json.dumps({REWARDED_BY[scenario]: 1})}"
        potec("scenarios", "add", scenario, own, rewards, "control_share=0.4", "reward_window_seconds=0")

    with (
        serving(sqlite_url, workers=2, reload_seconds=RELOAD_SECONDS) as server,
        Client(server.url, timeout=60) as client,
    ):
        shop = Shop(client)
        shop.serve_a_round()
        # What one kind of customer wants most sells out, and something else comes in.
        client.patch_actions([Action("sku-7", {"in_stock": False}), Action("sku-40", {"in_stock": True})])
        sold_out_at = {"sku-7": time.monotonic()}
        shop.serve_a_round()
        # The warehouse's own process changes the stock too, of which no worker is told.
        sold_out = write_lines(tmp_path / "stock.jsonl", [{"action": "sku-10", "in_stock": False}])
        potec("import", "actions", "--merge", sold_out)
        sold_out_at["sku-10"] = time.monotonic()
        shop.serve_a_round()
        time.sleep(max(0, sold_out_at["sku-10"] + RELOAD_SECONDS - time.monotonic()))
        shop.serve_a_round()
        client.events(shop.responses)

    check_that_nothing_sold_out_was_served(shop.visits, sold_out_at)
    logs = [json.loads(line) for line in potec("export", "logs").stdout.splitlines()]
    assert len(logs) == 4 * ROUND and all(log["filter"] == IN_STOCK for log in logs)
    assert sum(log["reward"] for log in logs) == len(shop.responses)
    lifts = {}
    for scenario in REWARDED_BY:
        own = [log for log in logs if log["scenario"] == scenario]
        control = [log for log in own if log["group"] == "control"]
        assert {(log["action"], log["propensity"]) for log in control} == {(BASELINE, 1)}
        assert binomtest(len(control), len(own), 0.4).pvalue > SURPRISE

        earned = expected_reward(scenario, [log for log in own if log["group"] == "treatment"])
        true_lift = earned / CHANCE_OF_BASELINE[scenario] - 1
        lifts[scenario] = json.loads(potec("lift", "--json", "--scenario", scenario).stdout)["lift"]
        assert lifts[scenario]["low"] < true_lift < lifts[scenario]["high"]
    assert lifts["email"]["high"] < 0 < lifts["home"]["low"]


def check_that_nothing_sold_out_was_served(visits, sold_out_at):
    assert {visit.action for visit in visits} & NEVER_IN_STOCK <= {"sku-40"}
    for scenario in REWARDED_BY:
        for action, moment in sold_out_at.items():
            served = [visit for visit in visits if (visit.scenario, visit.action) == (scenario, action)]
            assert sum(visit.answered < moment for visit in served) > 10
            assert max(visit.sent for visit in served) < moment + RELOAD_SECONDS


def expected_reward(scenario, treated):
    """The policy's true mean reward, by its propensities. It checks that the actions came as often as those say."""
    alike = defaultdict(list)
    for log in treated:
        alike[log["catalogue_version"], int(log["context"]["history"][0].removeprefix("sku-"))].append(log)
    total = 0
    for (_, last_bought), logs in alike.items():
        propensities = {log["action"]: log["propensity"] for log in logs}
        assert all(log["propensity"] == propensities[log["action"]] and log["model"] for log in logs)
        for action, times in Counter(log["action"] for log in logs).items():
            assert binomtest(times, len(logs), propensities[action]).pvalue > SURPRISE
        # The actions that never came must have been unlikely. Had a sold-out one kept its share, they would not be.
        unmet = 1 - sum(propensities.values())
        assert -1e-9 < unmet < 30 / len(logs)
        met = sum(propensity * chance(scenario, last_bought, action) for action, propensity in propensities.items())
        total += len(logs) * (met + unmet * CHANCE_OF_OTHER)
    return total / len(treated)

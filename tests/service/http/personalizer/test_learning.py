import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.service.http.personalizer.clients import Preview, Stable
from tests.support.server import serving, wait_for

DRINKS = ["tea", "coffee", "juice", "cocoa", "water"]
ACTIONS = [
    {"id": drink, "features": [{"drink": {"hot": n in (0, 1, 3), "price": n}}]} for n, drink in enumerate(DRINKS)
]
FAVOURITE = {
    ("sunny", "morning"): "juice",
    ("sunny", "evening"): "water",
    ("rainy", "morning"): "coffee",
    ("rainy", "evening"): "tea",
    ("snowy", "morning"): "coffee",
    ("snowy", "evening"): "cocoa",
}


def ask(client, weather, time):
    return client.rank({"contextFeatures": [{"weather": weather}, {"time": time}], "actions": ACTIONS})


def visit(client, situation, luck):
    answer = ask(client, *situation)
    if luck < (0.8 if answer["rewardActionId"] == FAVOURITE[situation] else 0.1):
        client.reward(answer["eventId"], 1)


def test_five_actions_are_learned_from_an_empty_database(tmp_path, potec):
    url = f"sqlite:///{tmp_path / 'potec.db'}"
    situations = list(FAVOURITE) * 200
    with serving(url, api_key="key", reload_seconds=0.1) as server:
        client = Preview(server.url, "key")
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(visit, [client] * len(situations), situations, np.random.default_rng(0).random(1200)))

        trained = json.loads(potec("train", "--json", env={"POTEC_REWARD_WINDOW_SECONDS": 0}).stdout)
        assert (trained["status"], trained["rows"]) == ("live", 1200)
        wait_for(lambda: server.http.get("/readyz").json()["model"] == trained["model"])

        for asking in (client, Stable(server.url, "key")):
            for situation, favourite in FAVOURITE.items():
                chances = {entry["id"]: entry["probability"] for entry in ask(asking, *situation)["ranking"]}
                assert sum(chances.values()) == pytest.approx(1)
                assert chances[favourite] > 0.6, situation

"""Small made-up logs in `cases/`, each of which misleads a plain regression in its own way."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import potec

CASES = Path(__file__).parent / "cases"


def fitted(case):
    return potec.fit(next((CASES / case).glob("logs.*")), next((CASES / case).glob("actions.*"), None))


def best(policy, **context):
    return policy.decide(context, greedy=True).action


@pytest.mark.parametrize("with_times", [True, False])
def test_an_action_that_got_its_traffic_in_bad_times_still_wins(with_times):
    policy = potec.fit(CASES / "shifting-split" / "logs.csv.gz", ignore=() if with_times else "time")
    assert [best(policy, device=device) for device in ("phone", "desk")] == ["B", "B"]


def test_one_reward_of_999_does_not_erase_the_clicks():
    with pytest.warns(UserWarning, match="999 is far beyond"):
        policy = fitted("outlier")
    assert [best(policy, device=device) for device in ("phone", "desk")] == ["B", "C"]


def test_rare_timeouts_count_against_their_route_and_hide_no_other_difference():
    with pytest.warns(UserWarning, match="far beyond"):
        policy = fitted("rare-timeouts")
    assert [best(policy, region=region) for region in ("us", "eu")] == ["route1", "route1"]
    expected = [policy.expected_reward({"region": "us"}, f"route{n}") for n in (0, 1, 7)]
    assert expected == pytest.approx([-595, -420, -540], rel=0.12)


def test_the_action_that_wins_now_beats_the_one_that_won_for_longer():
    policy = fitted("winner-changed")
    assert [best(policy, device=device) for device in ("phone", "desk")] == ["B", "B"]


@pytest.mark.filterwarnings("ignore:potec.fit took")
def test_genres_in_one_cell_are_matched_to_tastes():
    policy = fitted("genres")
    with (CASES / "genres" / "actions.csv").open() as file:
        genres = {row["ITEM_ID"]: row["GENRES"].split("|") for row in csv.DictReader(file)}
    assert all(taste in genres[best(policy, taste=taste)] for taste in set().union(*genres.values()))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_segment_and_an_hour_are_found_among_useless_fields():
    policy = fitted("evening")
    requests = map(json.loads, (CASES / "evening" / "contexts.jsonl").read_text().splitlines())
    truth = json.loads((CASES / "evening" / "truth.json").read_text())
    chosen = [best(policy, **request["context"]) for request in requests]
    assert np.equal(chosen, truth).sum() >= 280


def test_one_number_of_121_is_found_though_the_reward_is_money():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(4300, 121)).round(2)
    contexts = [{f"f{column}": value for column, value in enumerate(row)} for row in numbers.tolist()]
    right = np.where(numbers[:, 7] > 0.3, "A", "B")
    shown = rng.choice(["A", "B"], 4300)
    revenue = (rng.random(4300) < np.where(shown == right, 0.17, 0.05)) * rng.lognormal(3.3, 0.6, 4300)
    rows = zip(contexts[:4000], shown.tolist(), revenue.tolist(), strict=False)
    policy = potec.fit([{"context": x, "action": a, "reward": r, "propensity": 0.5} for x, a, r in rows])
    assert np.mean([best(policy, **context) for context in contexts[4000:]] == right[4000:]) >= 0.85

import warnings

import numpy as np
import pandas as pd
import pytest

import potec


def test_fit_takes_positions_from_zero_and_warns_of_a_weight_that_may_be_in_kilograms():
    logs = [
        {"action": f"a{n % 2}", "reward": n % 3, "propensity": 0.5, "position": n % 4, "weight": 60 + n % 30}
        for n in range(100)
    ]
    with pytest.warns(UserWarning, match="'weight' is taken for the sample weight"):
        policy = potec.fit(logs, method="regression")
    assert policy.decide({}).action in ("a0", "a1")


@pytest.fixture(scope="module")
def ratings():
    """Each person likes the four films of one genre, and dislikes the film "flop"."""
    rng = np.random.default_rng(0)
    rows = [(None, "flop", 5)]
    for person in range(120):
        rows += [(f"p{person}", f"g{person % 3}-{film}", 5) for film in rng.permutation(4)]
        rows.append((f"p{person}", "flop", 1))
    return pd.DataFrame(rows, columns=["who", "movieId", "rating"])


def test_events_alone_give_a_policy_that_follows_the_history(ratings):
    with pytest.warns(UserWarning) as caught:
        policy = potec.fit(events=ratings, subject_column="who")
    assert "skipped rows without a subject: 1" in str([str(warning.message) for warning in caught])
    people = pd.DataFrame({"history": [[f"g{genre}-0", f"g{genre}-1"] for genre in range(3)]})
    slates = policy.decide_many(people, count=2, greedy=True, exclude_seen=True)
    assert [{decision.action for decision in slate} for slate in slates] == [{f"g{n}-2", f"g{n}-3"} for n in range(3)]


def test_logs_and_events_are_fitted_together(ratings):
    events = ratings.dropna().set_axis(["subject", "action", "rating"], axis=1).assign(time="2026-01-01")
    asked = {"context": {}, "propensity": 0.25, "time": "2026-01-02", "exclude_seen": True}
    logs = [asked | {"subject": f"p{n}", "action": f"g{n % 2}-{n % 4}", "reward": n % 3 == n % 2} for n in range(120)]
    with warnings.catch_warnings(action="ignore"):  # The checks find much to say of so few logs.
        policy = potec.fit(logs, events=events)
    assert policy.decide({"history": ["g2-0", "g2-1"]}, greedy=True, exclude_seen=True).action in ("g2-2", "g2-3")


def test_events_in_the_place_of_logs_are_pointed_to_theirs(ratings):
    with pytest.raises(potec.PotecError, match="pass them as `events=`"):
        potec.fit(ratings)
    with pytest.raises(potec.PotecError, match="Give `logs`, `events` or both"):
        potec.fit()

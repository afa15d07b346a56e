"""Small logs, each with a trap that a plain regression falls into."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import potec
from benchmarks import worlds
from potec.records import Action, Log
from potec_trainer.data.building import from_records
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options

DAY, START = 86_400, 1_780_000_000


def fitted(logs, catalogue=()):
    model, notes = fit_model(from_records(logs, catalogue), np.arange(len(logs)), Options())
    return potec.Policy(model), notes["steps"]


def best(policy, context, **more):
    return policy.decide(context, greedy=True, **more).action


def two_actions(rate, share_of_b, rows=5000, timed=False):
    """Both are functions of how far through the log a row is."""
    rng, logs = np.random.default_rng(0), []
    for progress in np.arange(rows) / rows:
        action = "b" if rng.random() < share_of_b(progress) else "a"
        propensity = share_of_b(progress) if action == "b" else 1 - share_of_b(progress)
        reward = float(rng.random() < rate(progress, action))
        time = START + 30 * DAY * progress if timed else None
        logs.append(Log({"device": f"d{rng.integers(2)}"}, action, reward, propensity, time=time))
    return logs


def test_the_propensities_overturn_an_action_that_got_its_traffic_in_good_times():
    logs = two_actions(
        lambda at, action: (0.4 if at < 0.5 else 0.1) + 0.1 * (action == "b"), lambda at: 0.1 + 0.8 * (at > 0.5)
    )
    means = {name: np.mean([log.reward for log in logs if log.action == name]) for name in "ab"}
    assert means["a"] > means["b"] + 0.1
    policy, steps = fitted(logs)
    assert steps["deconfounded"]
    assert [best(policy, {"device": device}) for device in ("d0", "d1")] == ["b", "b"]


def test_a_moving_base_rate_or_a_moving_split_alone_changes_no_weights():
    moving_rate = two_actions(lambda at, action: 0.1 + 0.3 * at + 0.05 * (action == "b"), lambda _: 0.5, timed=True)
    moving_split = two_actions(lambda _, action: 0.2 + 0.05 * (action == "b"), lambda at: 0.1 + 0.8 * at, timed=True)
    for logs in (moving_rate, moving_split):
        _, steps = fitted(logs)
        assert not steps["deconfounded"] and not steps["half_life_days"]


def test_one_freak_loss_does_not_erase_the_clicks():
    logs = two_actions(lambda _, action: 0.1 + 0.1 * (action == "b"), lambda _: 0.5, rows=2000)
    logs.append(Log({"device": "d0"}, "b", -1e6, 0.5))
    policy, _ = fitted(logs)
    assert best(policy, {"device": "d0"}) == "b"
    assert policy.expected_reward({"device": "d0"}, "b") == pytest.approx(0.2, abs=0.04)


def test_a_network_joins_where_a_rich_table_has_boundaries_that_factors_cannot_draw():
    rng = np.random.default_rng(0)

    def case():
        x = rng.uniform(-1, 1, 3)
        return dict(zip("xyz", x.round(3).tolist(), strict=True)), f"a{int(np.sin(7 * x[0]) * x[1] * x[2] > 0)}"

    cases = [(*case(), f"a{rng.integers(2)}") for _ in range(5000)]
    policy, steps = fitted([Log(context, shown, float(shown == right), 0.5) for context, right, shown in cases])
    assert steps["network"]
    assert np.mean([best(policy, context) == right for context, right in (case() for _ in range(500))]) > 0.85


@pytest.mark.parametrize("dated", [True, False], ids=["by their date", "by their first row"])
def test_fresh_articles_are_preferred_at_whatever_time_is_asked_about(dated):
    rng = np.random.default_rng(0)
    published = START + np.arange(60) * DAY / 2
    catalogue = [Action(f"n{n}", {"at": datetime.fromtimestamp(at, UTC).isoformat()}) for n, at in enumerate(published)]
    logs = []
    for time in np.sort(rng.uniform(START + 5 * DAY, START + 30 * DAY, 5000)):
        shown = published.searchsorted(time) - 1 - rng.integers(10)
        reward = float(rng.random() < 0.5 * 0.5 ** ((time - published[shown]) / DAY))
        logs.append(Log({}, f"n{shown}", reward, 0.1, time=time))
    policy, steps = fitted(logs, catalogue if dated else ())
    assert steps["age"]
    for newest in (30, 59):
        when = datetime.fromtimestamp(published[newest] + 3600, UTC)
        assert best(policy, {}, time=when) in (f"n{newest}", f"n{newest - 1}")
        assert policy.expected_reward({}, f"n{newest}", time=when) == pytest.approx(0.48, abs=0.15)
    new = {"action": "new", "features": {"at": datetime.fromtimestamp(published[-1], UTC).isoformat()}}
    assert best(policy, {}, time=when, candidates=["n50", new]) == "new"


def test_a_classifier_is_taken_where_just_one_action_is_right():
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(24, 4))

    def case():
        x = rng.normal(size=4)
        return dict(zip("wxyz", x.round(3).tolist(), strict=True)), f"a{((centres - x) ** 2).sum(axis=1).argmin() % 8}"

    cases = [(*case(), f"a{rng.integers(8)}") for _ in range(6000)]
    policy, steps = fitted([Log(context, shown, float(shown == right), 1 / 8) for context, right, shown in cases])
    assert steps["network"]
    cases = [case() for _ in range(300)]
    assert np.mean([best(policy, context) == right for context, right in cases]) > 0.75
    # One action's gain is the others' loss, so the chances add up to about 1.
    totals = [sum(policy.expected_reward(context, f"a{n}") for n in range(8)) for context, _ in cases[:30]]
    assert np.median(totals) == pytest.approx(1, abs=0.15)


def test_hidden_knowledge_is_undone_among_many_actions_with_no_cluster_propensities():
    world = worlds.triage(0)
    model, notes = world.train([replace(log, cluster_propensity=None) for log in world.logs(6000)])
    assert notes["steps"]["deconfounded"]
    assert world.gain(model, 300) > 0.6

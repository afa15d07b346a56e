import json

import numpy as np
import pytest

from benchmarks.visits import RunningMoments, visits
from potec.findings import TrainingSummary
from potec.promotion import moments
from potec.promotion.lift import measure
from potec.promotion.sequential import comparison, difference
from potec.settings import Settings
from potec.store import models, trials
from potec.store.logs import RewardRules
from tests.support.decision_rows import add_served
from tests.support.models import small_model

SETTINGS = Settings(reward_window_seconds=100, control_share=0.2)
NOW = 1000


def groups(db, control_rate=0.2, treatment_rate=0.3, requests=2000, **columns):
    rows = []
    for group, rate in (("control", control_rate), ("treatment", treatment_rate)):
        row = {"time": 0, "group": group, "control_share": 0.5}
        rows += [row | {"sent": [1] * (request < rate * requests)} | columns for request in range(requests)]
    add_served(db, rows)


def test_the_database_makes_the_sums_that_the_benchmarks_simulate(db):
    """Subjects recur, some change arms when the share does, and only a subject's first covariate counts."""
    rng = np.random.default_rng(0)
    models.save(db, small_model(), TrainingSummary(), "trial")
    trial = trials.running(db)
    seen = visits(rng, 1500, "heavy users")
    running = RunningMoments(seen)
    for part, share in ((slice(0, 500), 0.2), (slice(500, 1500), 0.5)):
        treated = seen.lot[part] < share
        reward = rng.gamma(2, seen.level[part])
        covariate = seen.expected[part] + ~seen.is_first[part] * treated
        running.add(part, treated, share, reward, covariate)
        arms = [
            {"group": "control", "model": None, "model_probability": 1 - share},
            {"group": "treatment", "model": trial.model, "model_probability": share},
        ]
        shared = {"time": 0, "trial": trial.key, "control_share": 1 - share}
        columns = zip(*(each.tolist() for each in (seen.unit[part], treated, reward, covariate)), strict=True)
        add_served(db, [shared | arms[t] | {"subject": f"u{u}", "sent": [r], "covariate": x} for u, t, r, x in columns])
    rules = RewardRules.of(SETTINGS)
    assert difference(moments.of_trial(db, trial, rules, NOW)) == pytest.approx(difference(running.moments()))
    assert comparison(moments.of_groups(db, rules, NOW)).lift == pytest.approx(comparison(running.moments()).lift)


def test_the_command_states_the_lift_in_percent_and_as_json(db, database_url, potec):
    groups(db)
    env = {"POTEC_DATABASE_URL": database_url}
    found = json.loads(potec("lift", "--json", env=env).stdout)
    assert [found[name]["value"] for name in ("control", "treatment", "lift")] == pytest.approx([0.2, 0.3, 0.5])
    assert 0.1 < found["lift"]["low"] < 0.5 < found["lift"]["high"] < 1
    assert "earns 50.0% more" in potec("lift", env=env).stdout
    assert "no control group" in potec("lift", "--since", "2020-01-01", env=env).stdout


@pytest.mark.parametrize(
    "columns", [{"time": NOW - 99}, {"deferred": True}, {"group": None}, {"control_share": 0}, {"control_share": 1}]
)
def test_only_closed_decisions_that_could_have_been_in_either_group_count(db, columns):
    groups(db, requests=100, **columns)
    found = measure(db, SETTINGS, NOW)
    assert "no control group yet" in found.finding and found.lift.value is None


@pytest.mark.parametrize("arguments", [{"requests": 30}, {"subject": "one"}, {"control_rate": 0.001}])
def test_too_little_data_gives_no_interval(db, arguments):
    groups(db, **{"requests": 500} | arguments)
    found = measure(db, SETTINGS, NOW)
    assert "too little data" in found.finding and found.lift.low is found.lift.high is None


def test_a_row_counts_by_its_sample_weight(db):
    groups(db, requests=100)
    add_served(db, [{"time": 0, "group": "control", "control_share": 0.5, "weight": 100}])
    assert measure(db, SETTINGS, NOW).control.value == pytest.approx(0.1)


def test_a_slate_without_a_subject_is_one_unit(db):
    for slate in ("a", "b"):
        groups(db, requests=5, slate_id=slate)
    found = measure(db, SETTINGS, NOW)
    assert (found.decisions["control"], found.subjects["control"]) == (10, 2)


@pytest.mark.parametrize("freak", [999, -1e300, 1e-300])
def test_one_freak_reward_leaves_the_lift_as_it_was(db, freak):
    groups(db)
    add_served(db, [{"time": 0, "group": "control", "control_share": 0.5, "sent": [freak]}])
    assert measure(db, SETTINGS, NOW).lift.value == pytest.approx(0.5, abs=0.01)

import pytest

from potec.findings import Interval, TrainingSummary
from potec.promotion.review import review
from potec.settings import Settings
from potec.store import models, registry, trials
from tests.support.decision_rows import add_served
from tests.support.models import small_model

SETTINGS = Settings(reward_window_seconds=100)
NOW = 1000


@pytest.fixture(scope="module")
def model():
    return small_model()


@pytest.fixture
def trial(db, model):
    for status in ("live", "trial"):
        models.save(db, model, TrainingSummary(logger=Interval(0.2)), status)
    return registry.routing(db).trial


def traffic(db, trial, /, challenger_rate, baseline_rate, requests=1000, positions=0, **columns):
    rows = []
    for model, chance, rate in ((trial.model, 0.2, challenger_rate), (trial.baseline, 0.8, baseline_rate)):
        count = round(requests * chance)
        for request in range(count):
            row = {"time": 0, "model": model, "model_probability": chance, "trial": trial.key}
            row |= {"sent": [1] * (request < rate * count), "slate_id": f"{model}-{request}" if positions else None}
            rows += [row | columns] * max(positions, 1)
    add_served(db, rows)


def test_with_no_trial_there_is_nothing_to_review(db):
    assert review(db, SETTINGS, NOW).outcome == "none"


def test_a_winner_goes_live_with_the_evidence_as_the_reason(db, trial):
    traffic(db, trial, 0.6, 0.2)
    result = review(db, SETTINGS, NOW)
    assert (result.outcome, result.requests, result.difference.value) == ("promoted", 1000, pytest.approx(0.4))
    assert registry.routing(db) == registry.Routing(trial.model, None)
    assert registry.history(db)[0].reason == result.finding
    assert registry.rollback(db, "why").model == trial.baseline


def test_a_loser_is_rejected(db, trial):
    traffic(db, trial, 0.02, 0.4)
    assert review(db, SETTINGS, NOW).outcome == "rejected"
    assert registry.routing(db) == registry.Routing(trial.baseline, None)
    assert models.get(db, trial.model).status == "rejected"


def test_a_model_that_is_ahead_gets_more_traffic_and_reviewing_again_changes_nothing(db, trial):
    traffic(db, trial, 0.25, 0.2)
    assert [review(db, SETTINGS, NOW).outcome for _ in range(3)] == ["widened", "continued", "continued"]
    assert registry.routing(db).trial.share == 0.5
    assert "keeps 50%" in trials.listing(db)[0].finding


@pytest.mark.parametrize("columns", [{"time": NOW - 99}, {"deferred": True}, {"trial": None}, {"trial": 99}])
def test_only_the_trials_own_closed_decisions_count(db, trial, columns):
    traffic(db, trial, 0.6, 0.2, **columns)
    result = review(db, SETTINGS, NOW)
    assert (result.outcome, result.requests, result.difference) == ("continued", 0, None)


def test_a_slate_is_one_request_however_many_positions_it_has(db, trial):
    traffic(db, trial, 0.3, 0.2, requests=400, positions=10)
    result = review(db, SETTINGS, NOW)
    assert (result.outcome, result.requests) == ("widened", 400)


def test_under_manual_promotion_a_winner_waits_for_a_person(db, trial):
    traffic(db, trial, 0.6, 0.2)
    assert "It has won" in review(db, SETTINGS.model_copy(update={"promotion": "manual"}), NOW).finding
    assert registry.routing(db).live == trial.baseline


@pytest.mark.parametrize("freak", [999, -1e12])
@pytest.mark.parametrize("earner", ["model", "baseline"])
def test_one_freak_reward_does_not_stall_a_trial(db, trial, earner, freak):
    traffic(db, trial, 0.6, 0.2)
    row = {"time": 0, "model": getattr(trial, earner), "model_probability": 0.5, "trial": trial.key, "sent": [freak]}
    add_served(db, [row])
    result = review(db, SETTINGS, NOW)
    assert (result.outcome, result.difference.value) == ("promoted", pytest.approx(0.4, abs=0.01))

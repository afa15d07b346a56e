import pytest

from potec.findings import TrainingSummary
from potec.store import catalogue, models, registry, runs, serving_state, trials
from potec.store.registry import Routing
from potec.store.serving_state import ServingState, TrainingStatus
from tests.support.models import small_catalogue, small_model


def test_an_empty_database_has_nothing_to_follow(db):
    assert serving_state.read(db)["default"] == ServingState(Routing(None, None), 0, TrainingStatus(None, False))


def test_it_gives_the_live_model_the_open_trial_and_the_newest_catalogue(db):
    model = small_model()
    for count in (3, 4):
        catalogue.put(db, small_catalogue(count))
    _, live, tried = (models.save(db, model, TrainingSummary(), status) for status in ("live", "live", "trial"))

    routing, version, *_ = serving_state.read(db)["default"]
    assert (routing.live, routing.trial.model, version) == (live, tried, 2)
    assert routing == registry.routing(db)

    trials.conclude(db, routing.trial, True, "It won.", 1)
    assert serving_state.read(db)["default"].routing == Routing(tried, None)


def test_a_failure_stands_until_another_run_has_ended(db):
    with runs.recorded(db, iter([1.0, 2.0]).__next__) as result:
        result.model = "m1"
    with pytest.raises(ValueError, match="bad"), runs.recorded(db):
        raise ValueError("bad")

    with runs.recorded(db, iter([5.0, 6.0]).__next__) as result:
        assert serving_state.read(db)["default"].training == TrainingStatus(2, True)
        result.model = "m2"
    assert serving_state.read(db)["default"].training == TrainingStatus(6, False)

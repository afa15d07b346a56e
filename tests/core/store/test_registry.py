import pytest

from potec.errors import ConflictError
from potec.findings import TrainingSummary
from potec.store import models, registry, trials
from tests.support.models import small_model


@pytest.fixture(scope="module")
def model():
    return small_model()


@pytest.fixture
def saved(db, model):
    return lambda *statuses: [models.save(db, model, TrainingSummary(), status) for status in statuses]


def statuses(db):
    return [stored.status for stored in reversed(models.listing(db))]


def test_every_change_of_the_live_model_is_recorded_with_its_reason(db, saved):
    first, second = saved("live", "waiting")
    registry.promote(db, second, "looks good", now=10)
    assert registry.promote(db, second, "again") is None
    registry.rollback(db, "it did not", now=20)
    assert registry.history(db, 2) == [
        registry.Promotion(20, first, second, "it did not"),
        registry.Promotion(10, second, first, "looks good"),
    ]
    assert statuses(db) == ["live", "retired"]


def test_each_rollback_goes_further_back_and_passes_over_deleted_models(db, saved):
    first, second, third, _ = saved("live", "live", "live", "live")
    models.remove(db, second)
    assert [registry.rollback(db, "why").model for _ in range(2)] == [third, first]
    with pytest.raises(ConflictError, match="nothing to roll back to"):
        registry.rollback(db, "why")
    assert registry.routing(db).live == first


def test_a_rollback_never_returns_to_a_model_that_was_rolled_back(db, saved):
    good, _ = saved("live", "live")
    registry.rollback(db, "bad")
    saved("live")
    assert registry.rollback(db, "bad too").model == good


def test_a_new_trial_takes_the_place_of_the_running_one(db, saved):
    live, _, newer = saved("live", "trial", "trial")
    trial = registry.routing(db).trial
    assert (trial.model, trial.baseline, trial.share) == (newer, live, registry.FIRST_SHARE)
    assert statuses(db) == ["live", "retired", "trial"]
    assert [record.outcome for record in trials.listing(db)] == [None, "superseded"]


def test_a_change_of_the_live_model_ends_the_trial_and_a_late_review_changes_nothing(db, saved):
    first, _, _ = saved("live", "live", "trial")
    trial = registry.routing(db).trial
    registry.rollback(db, "why")
    assert not trials.conclude(db, trial, True, "won", 0)
    assert not trials.update_running(db, trial, 0.5, "ahead")
    assert registry.routing(db) == registry.Routing(first, None)


def test_promoting_the_live_model_stops_a_trial(db, saved):
    live, _ = saved("live", "trial")
    assert registry.promote(db, live, "enough") is None
    assert (registry.routing(db), statuses(db)) == (registry.Routing(live, None), ["live", "retired"])


def test_a_change_is_refused_where_another_model_is_live_than_the_one_expected(db, saved):
    first, second, third = saved("live", "live", "waiting")
    for stale in (registry.Expected(first), registry.Expected(None)):
        with pytest.raises(ConflictError, match=f"{second} is live now"):
            registry.rollback(db, "why", expected=stale)
        with pytest.raises(ConflictError, match=f"{second} is live now"):
            registry.promote(db, third, "why", expected=stale)
    assert registry.promote(db, third, "why", expected=registry.Expected(second)).previous == second

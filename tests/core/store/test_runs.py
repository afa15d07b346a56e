import time

import pytest

from potec.errors import CannotTrainError
from potec.store import runs
from potec.store.logs import RewardRules
from tests.support.decision_rows import add_imported, add_served


def test_a_run_is_listed_while_it_goes_on_and_then_with_its_model(db):
    with runs.recorded(db, iter([1.0, 2.0]).__next__) as result:
        assert [run.outcome for run in runs.listing(db)] == ["running"]
        result.model = "m1"

    [run] = runs.listing(db)
    assert (run.outcome, run.model, run.started, run.finished) == ("trained", "m1", 1, 2)


@pytest.mark.parametrize(
    ("error", "outcome", "message"),
    [
        (CannotTrainError("Too few rows."), "declined", "Too few rows."),
        (ValueError("a\0b\ud800"), "failed", "ValueError: a\\0b\\ud800"),
        (KeyboardInterrupt(), "failed", "It was stopped before it had finished."),
    ],
)
def test_a_failure_is_recorded_and_raised(db, error, outcome, message):
    with pytest.raises(type(error)), runs.recorded(db):
        raise error

    assert [(run.outcome, run.message) for run in runs.listing(db)] == [(outcome, message)]


def test_the_next_run_finds_that_an_open_one_crashed(db):
    abandoned = runs.recorded(db)
    abandoned.__enter__()

    with runs.recorded(db):
        pass

    assert [run.outcome for run in runs.listing(db)] == ["trained", "crashed"]


def test_new_rows_are_those_that_the_last_model_could_not_have_seen(db):
    rules, now = RewardRules(window=100), time.time()
    add_served(db, [{"time": now - 500}] * 7 + [{"time": now - 50}] * 3)
    add_imported(db, [{"time": now - 1}] * 5, finished=now - 1)
    add_imported(db, [{"time": 0}] * 2, finished=now + 1)
    with runs.recorded(db, lambda: now):
        pass
    add_served(db, [{"time": now + 10}, {"time": now + 10, "deferred": True}, {"time": now + 150}])

    assert runs.new_rows(db, rules, now + 200, enough=100) == 3 + 2 + 1
    assert runs.new_rows(db, rules, now + 200, enough=4) == 4

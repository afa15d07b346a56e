import numpy as np
import pytest

from potec.store import traffic
from potec.store.database import open_database
from potec.store.logs import RewardRules
from potec.store.traffic import Tally
from tests.support.decision_rows import add_imported, add_served


def totals(found, model):
    total = Tally()
    for tally in found.tallies[model].values():
        total.add(tally.decisions, tally.shown, tally.reward)
    return total


def test_served_decisions_are_added_up_by_model_and_span(db):
    add_served(db, [{"time": 100, "sent": [50]}])
    add_imported(db, [{"time": 7000}] * 3, finished=200)
    add_served(db, [{"time": 6010}, {"time": 6059, "sent": [1, 2]}, {"time": 6050, "model": "m", "deferred": True}])
    add_imported(db, [{"time": 5}] * 9, finished=6500)
    add_served(db, [{"time": 6600, "model": "m", "sent": [4]}])

    found = traffic.over_time(db, RewardRules(default=-1, aggregation="sum"), since=5400, now=9000)

    assert (found.start, found.width, found.spans, found.sampled) == (6000, 60, 51, False)
    assert found.tallies == {None: {0: Tally(2, 2, 2)}, "m": {0: Tally(1, 0, 0), 10: Tally(1, 1, 4)}}


def test_an_empty_database_has_no_traffic(db):
    assert traffic.over_time(db, RewardRules(), 0, 3600).tallies == {}


def test_the_largest_rewards_do_not_overflow(db):
    add_served(db, [{"time": 1, "sent": [1.7e308]}] * 3)

    assert 1e100 < totals(traffic.over_time(db, RewardRules(), 0, 2), None).mean_reward < float("inf")


def test_older_rows_are_estimated_from_a_sample_that_meets_every_position_of_a_slate(db):
    slates = [{"time": n, "model": "old", "sent": [1] * (n % 10 == 0)} for n in range(5000)]
    add_served(db, slates + [{"time": 5000, "model": "new"}] * 500)

    found = traffic.over_time(db, RewardRules(), 0, 6000, max_rows=500)

    assert found.sampled
    assert totals(found, "new").decisions == 500
    assert totals(found, "old").decisions == pytest.approx(5000)
    assert totals(found, "old").mean_reward == pytest.approx(0.1, abs=0.02)


def test_the_work_does_not_grow_with_the_database(sqlite_url):
    def steps_of_sqlite():
        steps = []
        with db.read() as connection:  # the pool's only connection
            connection.connection.set_progress_handler(lambda: steps.append(1), 100)
        traffic.over_time(db, RewardRules(), 0, 1000, max_rows=200)
        return len(steps)

    with open_database(sqlite_url) as db:
        add_served(db, [{"time": time, "sent": [1]} for time in np.linspace(0, 500, 1000).tolist()])
        small = steps_of_sqlite()
        add_served(db, [{"time": time, "sent": [1]} for time in np.linspace(500, 1000, 19_000).tolist()])

        assert 0 < steps_of_sqlite() < 1.5 * small

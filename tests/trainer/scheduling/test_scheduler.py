"""The scheduler, stepped through time by hand. Its children take the lock and record runs, but fit nothing."""

import logging
import sys
import time
from contextlib import ExitStack

import pytest

from potec.findings import TrainingSummary
from potec.settings import Settings
from potec.store import models, registry, runs
from potec.store.database import open_database
from potec_trainer.scheduling.scheduler import FIRST_RETRY_SECONDS, Schedule, Scheduler
from potec_trainer.scheduling.timetable import Cron, Periodic
from tests.support.decision_rows import add_served
from tests.support.models import small_model
from tests.support.server import wait_for

HOUR = 3600
HOURLY = Periodic(HOUR)
TRAINER = """
import os, sys, time
from potec.errors import CannotTrainError
from potec.store import runs
from potec.store.database import open_database

with open_database(sys.argv[1]) as db, db.lock("train", wait=False), runs.recorded(db) as result:
    exec(sys.argv[2])
"""
SUCCEED, HANG, DIE = "result.model = 'm'", "time.sleep(600)", "os.kill(os.getpid(), 9)"
on_sqlite = pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)


@pytest.fixture
def start(db, database_url, caplog):
    caplog.set_level(logging.INFO)
    add_served(db, [{"time": 0}] * 10)
    with ExitStack() as stack:

        def start(deed=SUCCEED, timetable=HOURLY, command=None, rows=10):
            command = command or [sys.executable, "-c", TRAINER, database_url, deed]
            schedule = Schedule(timetable, command, min_new_rows=rows, review_seconds=60, time_limit=2 * HOUR)
            own = stack.enter_context(open_database(database_url))
            scheduler = Scheduler(own, Settings(_env_file=None), schedule, time.time())
            stack.callback(scheduler.stop, time.time())
            return scheduler

        yield start


def settle(scheduler, now=None):
    """Steps at one moment until any training that this starts has ended."""
    now = now or time.time()
    wait_for(lambda: scheduler.step(now) or not scheduler.training)
    return now


def outcomes(db):
    return [run.outcome for run in reversed(runs.listing(db))]


@on_sqlite
def test_it_trains_when_due_and_enough_rows_are_new(db, start):
    scheduler = start()
    now = settle(scheduler)
    add_served(db, [{"time": 0}] * 9)
    settle(scheduler, now + 1.5 * HOUR)
    assert outcomes(db) == ["trained"]

    add_served(db, [{"time": 0}])
    settle(scheduler, now + 2 * HOUR)
    assert outcomes(db) == ["trained"]
    settle(scheduler, now + 2.5 * HOUR)
    assert outcomes(db) == ["trained", "trained"]


@on_sqlite
def test_the_first_model_does_not_wait_a_whole_interval(db, start):
    scheduler = start(rows=11)
    now = settle(scheduler)
    assert outcomes(db) == []

    add_served(db, [{"time": 0}])
    settle(scheduler, now + 60)
    assert outcomes(db) == ["trained"]


@on_sqlite
def test_cron_waits_for_its_time(db, start):
    scheduler = start(timetable=Cron("0 3 29 2 *"))
    settle(scheduler)
    assert outcomes(db) == []

    settle(scheduler, scheduler.training_due)
    assert outcomes(db) == ["trained"]


@on_sqlite
def test_a_restart_does_not_train_early(db, start):
    settle(start())
    add_served(db, [{"time": 0}] * 10)

    restarted = start()
    settle(restarted)

    assert outcomes(db) == ["trained"]
    assert restarted.training_due == runs.listing(db)[0].started + HOUR


def test_two_schedulers_never_train_at_once(db, start):
    first, second = start(HANG), start()
    first.step(time.time())
    second.step(time.time())

    assert (first.training, second.training) == (True, False)


def test_it_leaves_a_training_by_hand_alone(db, start):
    with db.lock("train", wait=False), runs.recorded(db):
        settle(start())
        assert outcomes(db) == ["running"]


def test_a_crash_is_reported_and_tried_again_ever_more_slowly(db, start, caplog):
    scheduler = start(DIE)
    now = settle(scheduler)
    assert scheduler.training_due == now + FIRST_RETRY_SECONDS
    assert "signal 9" in runs.listing(db)[0].message
    assert [record.cause for record in caplog.records if record.levelname == "ERROR"] == [runs.listing(db)[0].message]

    now = settle(scheduler, scheduler.training_due)
    assert outcomes(db) == ["crashed", "crashed"]
    assert scheduler.training_due == now + 2 * FIRST_RETRY_SECONDS


@on_sqlite
def test_a_child_that_dies_before_it_opens_its_run_is_recorded_too(db, start):
    settle(start(command=[sys.executable, "-c", "raise SystemExit(3)"]))

    assert outcomes(db) == ["crashed"]
    assert "status 3" in runs.listing(db)[0].message


@on_sqlite
def test_a_run_that_died_with_an_earlier_scheduler_is_made_up_for_at_once(db, start):
    abandoned = runs.recorded(db)
    abandoned.__enter__()

    settle(start(timetable=Cron("0 3 29 2 *")))

    assert outcomes(db) == ["crashed", "trained"]


@on_sqlite
def test_logs_that_hold_too_little_are_no_reason_to_hurry(db, start):
    scheduler = start("raise CannotTrainError('All rewards are equal.')")
    now = settle(scheduler)

    assert outcomes(db) == ["declined"]
    assert scheduler.training_due >= now + HOUR


@on_sqlite
@pytest.mark.parametrize(("end", "said"), [(Scheduler.step, "time limit"), (Scheduler.stop, "scheduler was stopped")])
def test_a_hanging_trainer_is_ended_and_frees_its_lock(db, start, end, said):
    scheduler = start(HANG)
    scheduler.step(time.time())
    wait_for(lambda: outcomes(db) == ["running"])

    end(scheduler, time.time() + 2 * HOUR)

    with db.lock("train", wait=False), db.lock("schedule", wait=False):
        assert said in runs.listing(db)[0].message


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_it_outlives_the_database(db, start, postgres, caplog):
    scheduler = start()
    postgres.stop()
    try:
        settle(scheduler)
    finally:
        postgres.start()
    assert "Cannot use the database" in caplog.records[-1].cause

    settle(scheduler, scheduler.training_due)
    assert outcomes(db) == ["trained"]


@on_sqlite
def test_a_trial_is_reviewed_while_a_training_goes_on(db, start, caplog):
    model = small_model()
    live, tried = (models.save(db, model, TrainingSummary(), status) for status in ("live", "trial"))
    scheduler, trial, now = start(HANG), registry.routing(db).trial, time.time()
    scheduler.step(now)
    assert scheduler.training

    lost = {"model": live, "model_probability": 1 - trial.share, "sent": [0]}
    won = {"model": tried, "model_probability": trial.share, "sent": [1]}
    add_served(db, [row | {"time": now, "trial": trial.key} for row in [lost, lost, lost, lost, won] * 600])
    scheduler.step(now + HOUR)

    assert (scheduler.training, registry.routing(db).live) == (True, tried)
    assert caplog.records[-1].outcome == "promoted"

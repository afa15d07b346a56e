"""One scheduler for all scenarios. Its children record runs, but fit nothing."""

import sys
import time

from potec.settings import Settings
from potec.store import runs, scenarios
from potec.store.database import open_database
from potec_trainer.scheduling.rotation import OVERTAKE_SECONDS, Rotation
from potec_trainer.scheduling.scheduler import Schedule
from potec_trainer.scheduling.timetable import Periodic
from tests.support.decision_rows import add_served
from tests.support.server import wait_for

TRAINER = """
import os, sys, time
from potec.store import runs
from potec.store.database import open_database

db = open_database(sys.argv[1]).for_scenario(sys.argv[3])
with runs.training_lock(db, wait=False), runs.recorded(db):
    {"dies": lambda: os.kill(os.getpid(), 9), "hangs": lambda: time.sleep(600)}.get(db.scenario, int)()
"""


def test_a_scenario_that_crashes_or_hangs_stops_no_other_and_a_new_one_joins(sqlite_url):
    with open_database(sqlite_url) as db:

        def add(name):
            scenarios.add(db, name, {})
            add_served(db, [{"time": 0, "scenario": name}])

        def outcomes_after_step(now):
            rotation.step(now)
            return {name: run.outcome for name in scenarios.names(db) for run in runs.listing(db.for_scenario(name), 1)}

        add("dies")
        add("hangs")
        now = time.time()
        schedule = Schedule(Periodic(86400), [sys.executable, "-c", TRAINER, sqlite_url], 1, 60, 86400)
        rotation = Rotation(db, Settings(_env_file=None), schedule, now)
        try:
            wait_for(lambda: outcomes_after_step(now) == {"dies": "crashed", "hangs": "running"})
            add("later")
            assert "later" not in outcomes_after_step(now + 10)
            wait_for(lambda: outcomes_after_step(now + OVERTAKE_SECONDS).get("later") == "trained")
            assert outcomes_after_step(now + OVERTAKE_SECONDS)["hangs"] == "running"
            assert not runs.listing(db)
        finally:
            rotation.stop(now)

"""`potec schedule`: gives each scenario's scheduler its turn, the one that has waited longest first."""

import logging
import time
from collections.abc import Callable, Sequence

from potec.errors import PotecError
from potec.records import DEFAULT_SCENARIO
from potec.settings import Settings
from potec.store import logs, scenarios
from potec.store.database import Database
from potec_trainer.scheduling.scheduler import Schedule, Scheduler

# Trainings run one at a time, to spare memory. But one that takes this long, or hangs, must not hold up all others.
OVERTAKE_SECONDS = 600
MAX_TRAININGS = 2
_STEP_SECONDS = 0.2

log = logging.getLogger(__name__)


class Rotation:
    def __init__(
        self, db: Database, environment: Settings, schedule: Schedule, now: float, only: Sequence[str] = ()
    ) -> None:
        """Without `only`, it serves every scenario, also those that are added later."""
        self._db = db
        self._environment = environment
        self._schedule = schedule
        self._only = only
        self._schedulers: dict[str, Scheduler] = {}
        self._listing_due = now
        self._add(only or [DEFAULT_SCENARIO], now)

    def run(self, stopping: Callable[[], bool]) -> None:
        due = min(scheduler.training_due for scheduler in self._schedulers.values())
        log.info("The scheduler has started", extra={"next": logs.format_time(due)})
        try:
            while not stopping():
                self.step(time.time())
                time.sleep(_STEP_SECONDS)
        finally:
            self.stop(time.time())

    def step(self, now: float) -> None:
        if not self._only and now >= self._listing_due:
            self._listing_due = now + self._environment.reload_seconds
            self._look_for_scenarios(now)
        for scheduler in sorted(self._schedulers.values(), key=lambda each: (not each.training, each.training_due)):
            scheduler.step(now, may_train=self._has_room(now))

    def stop(self, now: float) -> None:
        for scheduler in self._schedulers.values():
            scheduler.stop(now)
        log.info("The scheduler has stopped")

    def _has_room(self, now: float) -> bool:
        started = [since for each in self._schedulers.values() if (since := each.training_since) is not None]
        return len(started) < MAX_TRAININGS and all(now - since >= OVERTAKE_SECONDS for since in started)

    def _look_for_scenarios(self, now: float) -> None:
        try:
            self._add(scenarios.names(self._db), now)
        except PotecError as error:
            log.error("The database cannot be read", extra={"cause": str(error)})
            self._listing_due = now + max(self._environment.reload_seconds, 60)

    def _add(self, names: Sequence[str], now: float) -> None:
        for name in names:
            if name not in self._schedulers:
                self._schedulers[name] = Scheduler(self._db.for_scenario(name), self._environment, self._schedule, now)

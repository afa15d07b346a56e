"""Starts training when it is due, watches it, and reviews trials. Schedulers agree through the database."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from potec.errors import ConflictError, PotecError
from potec.promotion.review import review
from potec.settings import Settings
from potec.store import logs, runs
from potec.store.database import Database
from potec_trainer.scheduling.child import Child
from potec_trainer.scheduling.timetable import Timetable

FIRST_RETRY_SECONDS = 30.0  # doubles with each failure in a row, but never passes the next time that is due anyway
_EAGER_SECONDS = 60
_STEP_SECONDS = 0.2

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Schedule:
    timetable: Timetable
    command: Sequence[str]  # trains once
    min_new_rows: int
    review_seconds: float
    time_limit: float  # of one training, in seconds


class Scheduler:
    def __init__(self, db: Database, settings: Settings, schedule: Schedule, now: float) -> None:
        self._db, self._settings, self._schedule = db, settings, schedule
        self.training_due, self._review_due = schedule.timetable.first(now), now
        self._failures = 0
        self._child: Child | None = None
        self._turn = ExitStack()  # holds the lock "schedule" for as long as there is a child
        self._inherited = True  # a run that crashed with an earlier scheduler has yet to be looked for

    @property
    def training(self) -> bool:
        return self._child is not None

    def run(self, stopping: Callable[[], bool]) -> None:
        log.info("The scheduler has started", extra={"next": logs.format_time(self.training_due)})
        try:
            while not stopping():
                self.step(time.time())
                time.sleep(_STEP_SECONDS)
        finally:
            self.stop(time.time())

    def step(self, now: float) -> None:
        """Does what is due. No failure, the database's included, ends the scheduler."""
        if now >= self._review_due:
            self._review_due = now + self._schedule.review_seconds
            try:
                self._review(now)
            except Exception as error:
                _report("The review of trials failed", error)
        try:
            if self._child is not None:
                self._watch(self._child, now)
            elif self._inherited or now >= self.training_due:
                self._take_turn(now)
        except Exception as error:
            self._inherited = False
            _report("Training could not be attended to", error, next=self._retry(now))

    def stop(self, now: float) -> None:
        if self._child is not None:
            self._child.stop("The scheduler was stopped during this run.")
            with suppress(PotecError):  # whoever trains next finds the run open
                self._watch(self._child, now)
        log.info("The scheduler has stopped")

    def _review(self, now: float) -> None:
        found = review(self._db, self._settings, now)
        if found.outcome not in ("none", "continued"):
            log.info("A trial was reviewed", extra={"outcome": found.outcome, "finding": found.finding})

    def _take_turn(self, now: float) -> None:
        self._inherited = False
        with ExitStack() as turn:
            try:
                turn.enter_context(self._db.lock("schedule", wait=False))
                last = self._last_run(now)
            except ConflictError:
                if now >= self.training_due:
                    self._put_off("Another process is training", self._schedule.timetable.after(now))
                return
            if self._should_train(last, now):
                self._child = Child(self._schedule.command, now, last.key if last else 0)
                self._turn = turn.pop_all()
                log.info("Training has started", extra={"trainer": self._child.pid})

    def _last_run(self, now: float) -> runs.Run | None:
        """Raises ConflictError while it is going on. One that is open with no trainer behind it has crashed."""
        last = next(iter(runs.listing(self._db, 1)), None)
        if last is not None and last.outcome == "running":
            runs.close_abandoned(self._db, now)
            last = runs.listing(self._db, 1)[0]
            if last.outcome == "crashed":
                log.error("An earlier training crashed", extra={"started": logs.format_time(last.started)})
                self.training_due = now
        return last

    def _should_train(self, last: runs.Run | None, now: float) -> bool:
        timetable, enough = self._schedule.timetable, self._schedule.min_new_rows
        if now < self.training_due:
            return False
        # A run by another scheduler, by hand or from before a restart counts as this one's.
        if last is not None and last.outcome == "trained" and (due := timetable.after(last.started)) > now:
            self._put_off("The last model is recent", due)
            return False
        if (rows := runs.new_rows(self._db, logs.RewardRules.of(self._settings), now, enough)) < enough:
            # A new team should not wait a whole interval for its first model.
            due = timetable.after(now) if last else min(timetable.after(now), timetable.first(now + _EAGER_SECONDS))
            self._put_off("Too few new rows to train", due, rows=rows, needed=enough)
            return False
        return True

    def _watch(self, child: Child, now: float) -> None:
        if child.running:
            if now - child.started < self._schedule.time_limit:
                return
            child.stop(f"The trainer was stopped at its time limit of {self._schedule.time_limit:,.0f} seconds.")
        self._child = None
        with self._turn:
            if not child.succeeded:
                try:
                    runs.record_crash(self._db, child.ending(), child.after_run, child.started, now)
                except ConflictError:
                    self._put_off("Another process is training", self._schedule.timetable.after(now))
                    return
            self._conclude(runs.listing(self._db, 1)[0], now)

    def _conclude(self, run: runs.Run, now: float) -> None:
        due = self._schedule.timetable.after(run.started)
        if run.outcome in ("failed", "crashed"):
            log.error("Training failed", extra={"outcome": run.outcome, "cause": run.message, "next": self._retry(now)})
        elif run.outcome == "declined":
            self._put_off("The logs hold too little to learn from", due, cause=run.message)
        else:
            self._put_off("Training has finished", due, model=run.model, result=run.message)

    def _put_off(self, why: str, due: float, **facts: object) -> None:
        self._failures, self.training_due = 0, due
        log.info(why, extra={**facts, "next": logs.format_time(due)})

    def _retry(self, now: float) -> str:
        pause = FIRST_RETRY_SECONDS * 2 ** min(self._failures, 20)
        self._failures += 1
        self.training_due = min(now + pause, self._schedule.timetable.after(now))
        return logs.format_time(self.training_due)


def _report(what: str, error: Exception, **facts: object) -> None:
    expected = isinstance(error, PotecError | OSError)
    log.error(what, extra={"cause": str(error), **facts}, exc_info=None if expected else error)

"""Starts a scenario's training when it is due, watches it, and reviews its trials. Schedulers agree by the database."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from potec.errors import ConflictError, PotecError
from potec.promotion.review import review
from potec.records import DEFAULT_SCENARIO
from potec.settings import Settings
from potec.store import logs, runs, scenarios
from potec.store.database import Database
from potec.wording import scenario_flag
from potec_trainer.scheduling.child import TrainerProcess
from potec_trainer.scheduling.timetable import Timetable

FIRST_RETRY_SECONDS = 30.0  # The backoff doubles with each failure in a row, but never passes the next due time.
_FIRST_RUN_POLL_SECONDS = 60  # how often to look for enough rows until the first run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Schedule:
    timetable: Timetable
    command: Sequence[str]  # trains once, and takes --scenario
    min_new_rows: int
    review_seconds: float
    time_limit: float  # of one training, in seconds


class Scheduler:
    def __init__(self, db: Database, environment: Settings, schedule: Schedule, now: float) -> None:
        """It attends to the scenario of the handle `db`."""
        self._db = db
        self._environment = environment
        # Each line of the log has this.
        self._named: dict[str, object] = {} if db.scenario == DEFAULT_SCENARIO else {"scenario": db.scenario}
        self._schedule = schedule
        self.training_due = schedule.timetable.first(now)
        self._review_due = now
        self._failures = 0
        self._child: TrainerProcess | None = None
        self._lock = ExitStack()  # holds the lock "schedule" for as long as there is a child
        self._just_started = True  # The first step looks for a run that crashed with an earlier scheduler.

    @property
    def training(self) -> bool:
        return self._child is not None

    @property
    def training_since(self) -> float | None:
        return None if self._child is None else self._child.started

    def step(self, now: float, may_train: bool = True) -> None:
        """Does what is due. No failure, the database's included, ends the scheduler."""
        if now >= self._review_due:
            self._review_due = now + self._schedule.review_seconds
            try:
                self._review(now)
            except Exception as error:
                self._log_error("The review of trials failed", error)
        try:
            if self._child is not None:
                self._watch(self._child, now)
            elif may_train and (self._just_started or now >= self.training_due):
                self._start_if_due(now)
        except Exception as error:
            self._just_started = False
            self._log_error("Training could not be attended to", error, next=self._back_off(now))

    def stop(self, now: float) -> None:
        if self._child is not None:
            self._child.stop("The scheduler was stopped during this run.")
            with suppress(PotecError):  # Whoever trains next will find the run open, and close it.
                self._watch(self._child, now)

    def _settings(self) -> Settings:
        """They are read each time, so that a scheduler follows `potec scenarios set`."""
        return scenarios.get(self._db, self._environment).settings

    def _review(self, now: float) -> None:
        found = review(self._db, self._settings(), now)
        if found.outcome not in ("none", "continued"):
            log.info("A trial was reviewed", extra=self._named | {"outcome": found.outcome, "finding": found.finding})

    def _start_if_due(self, now: float) -> None:
        self._just_started = False
        with ExitStack() as lock:
            try:
                lock.enter_context(self._db.lock(self._db.own_lock("schedule"), wait=False))
                last = self._last_run(now)
            except ConflictError:
                if now >= self.training_due:
                    self._postpone("Another process is training", self._schedule.timetable.after(now))
                return
            if self._should_train(last, now):
                command = [*self._schedule.command, *scenario_flag(self._db.scenario).split()]
                self._child = TrainerProcess(command, now, last.key if last else 0)
                self._lock = lock.pop_all()
                log.info("Training has started", extra=self._named | {"trainer": self._child.pid})

    def _last_run(self, now: float) -> runs.Run | None:
        """Raises ConflictError while it is going on. One that is open with no trainer behind it has crashed."""
        last = next(iter(runs.listing(self._db, 1)), None)
        if last is not None and last.outcome == "running":
            runs.close_abandoned(self._db, now)
            last = runs.listing(self._db, 1)[0]
            if last.outcome == "crashed":
                log.error(
                    "An earlier training crashed", extra=self._named | {"started": logs.format_time(last.started)}
                )
                self.training_due = now
        return last

    def _should_train(self, last: runs.Run | None, now: float) -> bool:
        timetable = self._schedule.timetable
        if now < self.training_due:
            return False
        # A run by another scheduler, by hand or from before a restart counts as this one's.
        if last is not None and last.outcome == "trained" and (due := timetable.after(last.started)) > now:
            self._postpone("The last model is recent", due)
            return False
        needed = self._schedule.min_new_rows
        rows = runs.new_rows(self._db, logs.RewardRules.of(self._settings()), now, needed)
        if rows < needed:
            # A new team should not wait a whole interval for its first model.
            due = (
                timetable.after(now)
                if last
                else min(timetable.after(now), timetable.first(now + _FIRST_RUN_POLL_SECONDS))
            )
            self._postpone("Too few new rows to train", due, rows=rows, needed=needed)
            return False
        return True

    def _watch(self, child: TrainerProcess, now: float) -> None:
        if child.running:
            if now - child.started < self._schedule.time_limit:
                return
            child.stop(f"The trainer was stopped at its time limit of {self._schedule.time_limit:,.0f} seconds.")
        self._child = None
        with self._lock:
            if not child.succeeded:
                try:
                    runs.record_crash(self._db, child.failure_reason(), child.after_run, child.started, now)
                except ConflictError:
                    self._postpone("Another process is training", self._schedule.timetable.after(now))
                    return
            self._conclude(runs.listing(self._db, 1)[0], now)

    def _conclude(self, run: runs.Run, now: float) -> None:
        due = self._schedule.timetable.after(run.started)
        if run.outcome in ("failed", "crashed"):
            log.error(
                "Training failed",
                extra=self._named | {"outcome": run.outcome, "cause": run.message, "next": self._back_off(now)},
            )
        elif run.outcome == "declined":
            self._postpone("The logs hold too little to learn from", due, cause=run.message)
        else:
            self._postpone("Training has finished", due, model=run.model, result=run.message)

    def _postpone(self, message: str, due: float, **facts: object) -> None:
        self._failures = 0
        self.training_due = due
        log.info(message, extra=self._named | {**facts, "next": logs.format_time(due)})

    def _back_off(self, now: float) -> str:
        """Sets the time of the next attempt, and returns it for the log."""
        pause = FIRST_RETRY_SECONDS * 2 ** min(self._failures, 20)
        self._failures += 1
        self.training_due = min(now + pause, self._schedule.timetable.after(now))
        return logs.format_time(self.training_due)

    def _log_error(self, what: str, error: Exception, **facts: object) -> None:
        expected = isinstance(error, PotecError | OSError)
        log.error(what, extra={**self._named, "cause": str(error), **facts}, exc_info=None if expected else error)

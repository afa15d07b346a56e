"""Every scenario's reloader. They share two threads and one query for each poll, so an idle scenario costs no time."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from potec.errors import InvalidInputError
from potec.records import DEFAULT_SCENARIO
from potec.scenarios import why_unknown
from potec.settings import Settings
from potec.store import serving_state
from potec.store.attribution import Attribution
from potec.store.database import Database
from potec_service.errors import UnavailableError
from potec_service.models.reloader import Reloader, logging_failure
from potec_service.models.shared_catalogue import SharedCatalogue
from potec_service.models.throttle import Throttle

# The interval is POTEC_RELOAD_SECONDS, within which a change must be served.
POLLS_PER_INTERVAL = 5
THROTTLED_INTERVALS = 0.5  # Loading pauses for requests for this long, and then runs at full speed.
QUIET_POLLS = 2  # After so many polls without a change, the catalogue is at rest.


class Reloaders:
    def __init__(self, db: Database, environment: Settings, scratch: Path) -> None:
        self._db = db
        self._environment = environment
        self._scratch = scratch
        self._catalogue = SharedCatalogue(db)
        self._poll_seconds = environment.reload_seconds / POLLS_PER_INTERVAL
        self._loading = threading.Lock()
        self._claimed_at = float("-inf")
        self._is_reloading = False
        self.states = serving_state.read(db)  # kept for the metrics, so that a scrape needs no database
        # It is replaced whole, so that other threads can go through it.
        self.by_scenario = {DEFAULT_SCENARIO: self._load(DEFAULT_SCENARIO)}
        self._reload_all(Throttle())

    def of(self, scenario: str) -> Reloader:
        if reloader := self.by_scenario.get(scenario):
            return reloader
        if scenario in self.states:
            raise UnavailableError(f"The scenario {scenario!r} has not loaded. If this lasts, see the service's log.")
        cause = why_unknown(scenario, sorted(self.states))
        raise InvalidInputError(f"scenario: {cause} It is served within {self._environment.reload_seconds:g} s.")

    def refresh(self, throttled_seconds: float = 0) -> None:
        """Catches up with the database. On any failure, what was being served goes on being served."""
        with self._loading, logging_failure():
            self.states = serving_state.read(self._db)
            self._reload_all(Throttle(throttled_seconds))

    def follow_catalogue(self) -> None:
        """Catches up with the catalogue alone, and does not wait for a model that is loading."""
        for reloader in self.by_scenario.values():
            with logging_failure(reloader.scenario.name):
                reloader.follow_catalogue()

    def claim_early_step(self) -> bool:
        """True if the catalogue has been at rest, so that a change may be served ahead of the next poll.

        While changes keep coming, they are left to the polls, which take many in one step.
        """
        now = time.monotonic()
        last_step = max(self._claimed_at, self.by_scenario[DEFAULT_SCENARIO].stepped_at)
        if now - last_step < QUIET_POLLS * self._poll_seconds:
            return False
        self._claimed_at = now
        return True

    @contextmanager
    def polling(self) -> Iterator[None]:
        stop = threading.Event()

        def poll() -> None:
            while not stop.wait(self._poll_seconds):
                self.refresh(THROTTLED_INTERVALS * self._environment.reload_seconds)

        def follow_while_loading() -> None:
            # A large model can take longer than the interval to load, and sold-out actions must not be served so long.
            while not stop.wait(self._poll_seconds):
                if self._is_reloading:
                    self.follow_catalogue()

        threads = [threading.Thread(target=each, name="reloader", daemon=True) for each in (poll, follow_while_loading)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join(self._environment.write_timeout_seconds)

    def _load(self, name: str) -> Reloader:
        db = self._db.for_scenario(name)
        return Reloader(db, self._environment, self._scratch, self._catalogue, self.states[name])

    def _reload_all(self, throttle: Throttle) -> None:
        """A scenario that fails stops no other."""
        for name, state in self.states.items():
            with logging_failure(name):
                reloader = self.by_scenario.get(name)
                self._is_reloading = reloader is None or reloader.may_load_a_model(state)
                if reloader is None:
                    self.by_scenario = self.by_scenario | {name: self._load(name)}
                else:
                    reloader.refresh(state, throttle)
        self._is_reloading = False
        self.attribution = Attribution.of(reloader.scenario for reloader in self.by_scenario.values())

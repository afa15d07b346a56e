"""The dashboard's lift. Measuring it reads every decision, so a thread does that, and the last result is shown."""

import logging
import threading
import time
from typing import NamedTuple

from potec.promotion.lift import measure
from potec.settings import Settings
from potec.store import scenarios
from potec.store.database import Database

MAX_WAIT_SECONDS = 1.0
MAX_BUSY_SHARE = 0.05  # of the time, however often the page is opened
log = logging.getLogger(__name__)


class MeasuredLift(NamedTuple):
    finding: str
    time: float


class LatestLift:
    def __init__(self, db: Database, environment: Settings) -> None:
        self._db = db
        self._environment = environment
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._fresh_until = 0.0  # by the monotonic clock
        self._latest: MeasuredLift | None = None

    def read(self) -> MeasuredLift | None:
        """None until the first measurement has ended."""
        with self._lock:
            if self._thread is None or (not self._thread.is_alive() and time.monotonic() > self._fresh_until):
                self._thread = threading.Thread(target=self._measure, name="lift", daemon=True)
                self._thread.start()
            thread = self._thread
        thread.join(MAX_WAIT_SECONDS)
        return self._latest

    def _measure(self) -> None:
        started, now = time.monotonic(), time.time()
        try:
            settings = scenarios.get(self._db, self._environment).settings
            finding = measure(self._db, settings, now).finding
        except Exception as error:
            log.error("The lift could not be measured", extra={"cause": str(error)})
            finding = "It could not be measured. `potec lift` says why."
        self._latest = MeasuredLift(finding, now)
        self._fresh_until = started + (time.monotonic() - started) / MAX_BUSY_SHARE

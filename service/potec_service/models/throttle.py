"""Spreads the loading of a model over time, so that requests get the interpreter, the cores and the disk in between."""

import time

RESTING = 3  # times as long as the work took


class Pace:
    def __init__(self, seconds: float = 0) -> None:
        """Once so many seconds have passed, the work goes on without rests."""
        self._resumed = time.monotonic()
        self._end = self._resumed + seconds

    def rest(self) -> None:
        now = time.monotonic()
        if now < self._end:
            time.sleep(min(RESTING * (now - self._resumed), self._end - now))
            self._resumed = time.monotonic()

"""Spreads the loading of a model over time, so that requests get the interpreter, the cores and the disk in between."""

import time

PAUSE_RATIO = 3  # A pause is so many times as long as the work before it.


class Throttle:
    def __init__(self, seconds: float = 0) -> None:
        """Once so many seconds have passed, the work goes on without pauses."""
        self._resumed = time.monotonic()
        self._end = self._resumed + seconds

    def pause(self) -> None:
        now = time.monotonic()
        if now < self._end:
            time.sleep(min(PAUSE_RATIO * (now - self._resumed), self._end - now))
            self._resumed = time.monotonic()

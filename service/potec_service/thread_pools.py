"""Threads for work that must not hold up the event loop. Each kind has its own, so that one cannot starve another."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from potec_service.http.problems import UnavailableError

PROBE_SECONDS = 2
CATALOGUE_SECONDS = 60  # a change waits for any import of actions that is under way
T = TypeVar("T")


class Lane:
    def __init__(self, threads: int, seconds: float, cause: str) -> None:
        self._executor, self._seconds, self._cause = ThreadPoolExecutor(threads), seconds, cause

    async def run(self, work: Callable[[], T]) -> T:
        """Work that has not begun when its time is up is dropped."""
        try:
            async with asyncio.timeout(self._seconds):
                return await asyncio.get_running_loop().run_in_executor(self._executor, work)
        except TimeoutError:
            raise UnavailableError(f"{self._cause} Try again shortly.") from None

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)


class Lanes:
    def __init__(self, seconds: float) -> None:
        self.computing = Lane(2, seconds, "The service is too busy with large requests.")
        self.reading = Lane(4, seconds, "The database is too slow to answer.")
        self.probing = Lane(1, PROBE_SECONDS, "The database is too slow to answer.")
        self.catalogue = Lane(1, CATALOGUE_SECONDS, "Another change of the catalogue is taking long.")

    def close(self) -> None:
        for lane in (self.computing, self.reading, self.probing, self.catalogue):
            lane.close()

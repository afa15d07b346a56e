"""Gathers the requests that the event loop reads in one turn, to deal with them together."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

MOST = 32  # then they go on at once, so that the disk takes these while the loop works on the next
T = TypeVar("T")


class Gatherer(Generic[T]):
    """It never waits for more to arrive, so a lone request loses no time."""

    def __init__(self, deliver: Callable[[list[T]], None]) -> None:
        self._deliver, self._loop = deliver, asyncio.get_running_loop()
        self._gathered: list[T] = []

    def add(self, item: T) -> None:
        if not self._gathered:
            self._loop.call_soon(self._flush)
        self._gathered.append(item)
        if len(self._gathered) >= MOST:
            self._flush()

    def _flush(self) -> None:
        gathered, self._gathered = self._gathered, []
        if gathered:
            self._deliver(gathered)

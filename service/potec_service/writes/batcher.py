"""Gathers the requests that arrive during a commit, to deal with them together."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

MOST = 32  # then they go on at once, so that the disk takes these while the loop works on the next
LONGEST_SECONDS = 0.01
T = TypeVar("T")


class Gatherer(Generic[T]):
    """It waits only for a commit that the items would have to wait for anyway, so a lone request loses no time.

    An answer takes several turns of the event loop. If each turn dealt with a few new requests too, all would be slow.
    """

    def __init__(self, deliver: Callable[[list[T]], None], pending: Callable[[], asyncio.Future[bool] | None]) -> None:
        self._deliver, self._pending, self._loop = deliver, pending, asyncio.get_running_loop()
        self._gathered: list[T] = []
        self._alarm: asyncio.Handle | None = None

    def add(self, item: T) -> None:
        self._gathered.append(item)
        if len(self._gathered) >= MOST:
            self._flush()
        elif self._alarm is None and (commit := self._pending()):
            gathered, self._alarm = self._gathered, self._loop.call_later(LONGEST_SECONDS, self._flush)
            commit.add_done_callback(lambda _: self._flush() if gathered is self._gathered else None)
        elif self._alarm is None:
            self._alarm = self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        gathered, self._gathered, self._alarm = self._gathered, [], None
        self._deliver(gathered)

"""Rate limits costly work by subject, so that a crawler's requests wait for each other and not others for them."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from potec_service.errors import UnavailableError
from potec_service.thread_pools import ThreadPool

PAUSE_RATIO = 3  # After a subject's turn comes a pause so many times as long, which leaves it a quarter of a core.
# Requests that share a turn share the reading of the subject's events. A turn grows while it stays this short.
TURN_SECONDS = 0.25
MAX_TURN_SIZE = 32
MAX_WAITING = 128  # for one subject, which therefore cannot fill the worker's room for pending requests
T = TypeVar("T")
R = TypeVar("R")


class SubjectPacer(Generic[T, R]):
    def __init__(self, work: Callable[[str, list[T]], list[R]], pool: ThreadPool, timeout: float) -> None:
        """`work` gets a subject with some of its items, in a thread, and gives a result for each."""
        self._work = work
        self._pool = pool
        self._timeout = timeout
        self._waiting: dict[str, deque[tuple[T, asyncio.Future[R]]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()  # The event loop holds its tasks only weakly.

    def is_busy_with(self, subject: str) -> bool:
        return subject in self._waiting

    async def run(self, subject: str, item: T) -> R:
        """Raises UnavailableError if the subject has too many items waiting, or this one waits too long."""
        if subject not in self._waiting:
            self._waiting[subject] = deque()
            task = asyncio.create_task(self._take_turns(subject))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        if len(self._waiting[subject]) >= MAX_WAITING:
            raise _too_many()
        result: asyncio.Future[R] = asyncio.get_running_loop().create_future()
        self._waiting[subject].append((item, result))
        try:
            async with asyncio.timeout(self._timeout):
                return await result
        except TimeoutError:
            raise _too_many() from None

    async def _take_turns(self, subject: str) -> None:
        waiting = self._waiting[subject]
        size = 1
        while waiting:
            turn = [waiting.popleft() for _ in range(min(len(waiting), size))]
            if wanted := [(item, result) for item, result in turn if not result.done()]:
                seconds = await self._take_turn(subject, wanted)
                size = min(4 * size, MAX_TURN_SIZE) if seconds < TURN_SECONDS else max(size // 2, 1)
                await asyncio.sleep(PAUSE_RATIO * seconds)
        del self._waiting[subject]

    async def _take_turn(self, subject: str, turn: list[tuple[T, asyncio.Future[R]]]) -> float:
        """Gives the seconds that the work took."""

        def timed_work() -> tuple[list[R], float]:
            started = time.monotonic()
            values = self._work(subject, [item for item, _ in turn])
            return values, time.monotonic() - started

        try:
            values, seconds = await self._pool.run(timed_work)
        except Exception as error:
            for _, result in turn:
                if not result.done():
                    result.set_exception(error)
            return 0
        for (_, result), value in zip(turn, values, strict=True):
            if not result.done():
                result.set_result(value)
        return min(seconds, self._timeout / (PAUSE_RATIO + 1))  # A stall of the database must not lock the subject out.


def _too_many() -> UnavailableError:
    return UnavailableError(
        "This subject has many events, and its requests with `exclude_seen` come faster than they can be answered, or "
        "the database is slow. Try again shortly."
    )

"""Reads the subjects of the requests that arrive together in one query, off the event loop."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from potec.store import subjects
from potec.store.read_connection import ReadConnection
from potec_service.thread_pools import ThreadPool

MAX_BATCH_SIZE = 256


class _Question(NamedTuple):
    subject: str
    wants_history: bool
    wants_seen: bool
    answer: asyncio.Future[subjects.Known]


class SubjectReader:
    """One query runs at a time, and a request joins only a query that has not begun.

    So a request sees every event that was acknowledged before it arrived, by whichever replica.
    """

    def __init__(self, connection: ReadConnection, pool: ThreadPool, min_rating: Callable[[], float]) -> None:
        self._connection = connection
        self._pool = pool
        self._min_rating = min_rating
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[_Question] = deque()
        self._reading: asyncio.Task[None] | None = None

    def read(self, subject: str, *, history: bool, seen: bool) -> asyncio.Future[subjects.Known]:
        """What is known of all subjects in the request's batch. Fails if the database does, or is too slow."""
        question = _Question(subject, history, seen, self._loop.create_future())
        self._waiting.append(question)
        if self._reading is None:
            self._reading = self._loop.create_task(self._read_waiting())
        return question.answer

    async def _read_waiting(self) -> None:
        while self._waiting:
            batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), MAX_BATCH_SIZE))]
            for_history = list({each.subject for each in batch if each.wants_history})
            for_seen = list({each.subject for each in batch if each.wants_seen})
            query = partial(subjects.read_batch, self._connection, for_history, for_seen, self._min_rating())
            try:
                known = await self._pool.run(query)
            except Exception as error:
                # Those that came meanwhile fail too, or they would wait for a second time-out.
                for question in (*batch, *self._waiting):
                    if not question.answer.done():
                        question.answer.set_exception(error)
                self._waiting.clear()
            else:
                for question in batch:
                    if not question.answer.done():
                        question.answer.set_result(known)
        self._reading = None

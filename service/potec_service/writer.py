"""Group commit: one thread stores all that arrived during its last transaction in the next one."""

import asyncio
import logging
import math
import queue
import threading
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from potec.store import serving
from potec.store.appender import Appender
from potec.store.database import Database, DatabaseUnavailableError
from potec_service import metrics
from potec_service.gatherer import Gatherer
from potec_service.problems import UnavailableError

MOST_WRITES = 512  # a transaction takes no more once it has this many
WATCH_SECONDS = 0.1
log = logging.getLogger(__name__)

_FAILED = "The database did not take the record. Try again shortly; the service's log has the cause."
_SLOW = "The database is too slow to take the record. Try again shortly."


class _Job(NamedTuple):
    write: serving.Write
    outcome: asyncio.Future[bool]
    deadline: float


class Writer:
    def __init__(self, db: Database, timeout: float) -> None:
        self._appender, self._timeout = Appender(db), timeout
        self._loop = asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[list[_Job] | None] = queue.SimpleQueue()
        self._singles = Gatherer(self.write_all, self.pending)
        self._newest: asyncio.Future[bool] | None = None
        self._batch: list[_Job] = []
        self._deadline = math.inf  # of the oldest job in the transaction under way

    @property
    def stalled(self) -> bool:
        return time.monotonic() > self._deadline

    def admit(self) -> asyncio.Future[bool]:
        """The outcome of a write that is yet to be made. Refuses at once while the database is stuck."""
        if time.monotonic() > self._deadline:
            raise UnavailableError(_SLOW)
        return self._loop.create_future()

    def write(self, write: serving.Write) -> asyncio.Future[bool]:
        """Whether the write was accepted, once it is committed. Fails with UnavailableError."""
        self._singles.add((write, outcome := self.admit()))
        return outcome

    def write_all(self, writes: list[tuple[serving.Write, asyncio.Future[bool]]]) -> None:
        deadline = time.monotonic() + self._timeout
        if writes:
            self._queue.put([_Job(write, outcome, deadline) for write, outcome in writes])
            self._newest = writes[-1][1]

    def pending(self) -> asyncio.Future[bool] | None:
        """The outcome of the newest write, while it is open."""
        return None if self._newest is None or self._newest.done() else self._newest

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        thread = threading.Thread(target=self._run, name="writer", daemon=True)
        thread.start()
        watch = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            watch.cancel()
            self._queue.put(None)
            await asyncio.to_thread(thread.join, self._timeout)

    async def _watch(self) -> None:
        """Answers the waiting requests when the thread is stuck in the database."""
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            batch = self._batch
            if self.stalled and not batch[-1].outcome.done():
                metrics.WRITE_FAILURES.inc()
                log.error("The database is not answering", extra={"seconds": self._timeout})
                _fail(batch, _SLOW)
            while self.stalled and (waiting := self._take([])):
                _fail(waiting, _SLOW)

    def _run(self) -> None:
        while first := self._queue.get():
            self._batch = batch = self._take(first)
            self._deadline = batch[0].deadline
            self._commit(batch)
            self._deadline = math.inf
        self._appender.close()

    def _take(self, batch: list[_Job]) -> list[_Job]:
        with suppress(queue.Empty):
            while len(batch) < MOST_WRITES:
                if (jobs := self._queue.get_nowait()) is None:
                    self._queue.put(None)
                    break
                batch += jobs
        return batch

    def _commit(self, batch: list[_Job]) -> None:
        started = time.monotonic()
        try:
            accepted = serving.commit(self._appender, [job.write for job in batch], lambda: not self.stalled)
        except Exception as error:
            if len(batch) > 1 and not isinstance(error, DatabaseUnavailableError):
                for job in batch:  # one bad row must not fail the others
                    self._commit([job])
                return
            metrics.WRITE_FAILURES.inc()
            log.error("A transaction failed", extra={"cause": str(error), "requests": len(batch)})
            self._loop.call_soon_threadsafe(_fail, batch, _FAILED)
            return
        if accepted is None:
            self._loop.call_soon_threadsafe(_fail, batch, _SLOW)
            return
        self._loop.call_soon_threadsafe(_settle, batch, accepted, time.monotonic() - started)


def _settle(batch: list[_Job], accepted: list[bool], seconds: float) -> None:
    for job, is_accepted in zip(batch, accepted, strict=True):
        if not job.outcome.done():
            job.outcome.set_result(is_accepted)
    metrics.count_commit([job.write for job, is_accepted in zip(batch, accepted, strict=True) if is_accepted], seconds)


def _fail(batch: list[_Job], message: str) -> None:
    for job in batch:
        if not job.outcome.done():
            job.outcome.set_exception(UnavailableError(message))

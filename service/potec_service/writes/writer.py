"""Group commit: all that arrived during one transaction is stored in the next one."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from potec.store import serving
from potec_service.http.problems import UnavailableError
from potec_service.monitoring import metrics
from potec_service.writes.batcher import Gatherer
from potec_service.writes.commit_loop import Outcome, Reply
from potec_service.writes.commit_process import Committer

MAX_WRITES = 512  # of one transaction
WATCH_SECONDS = 0.1
log = logging.getLogger(__name__)

_REFUSALS = {
    "failed": "The database did not take the record. Try again shortly; the service's log has the cause.",
    "late": "The database is too slow to take the record. Try again shortly.",
}


class _Job(NamedTuple):
    write: serving.Write
    outcome: asyncio.Future[bool]
    deadline: float


class Writer:
    def __init__(self, url: str, timeout: float) -> None:
        self._committer, self._timeout = Committer(url, self._answered), timeout
        self._loop = asyncio.get_running_loop()
        self._singles = Gatherer(self.write_all, self.pending)
        self._waiting: deque[_Job] = deque()
        self._batch: list[_Job] = []  # of the transaction under way
        self._given_up = False  # on that transaction

    @property
    def stalled(self) -> bool:
        return bool(self._batch) and time.monotonic() > self._batch[0].deadline

    def admit(self) -> asyncio.Future[bool]:
        """The outcome of a write that is yet to be made. Refuses at once while the database is stuck."""
        if self.stalled:
            raise UnavailableError(_REFUSALS["late"])
        return self._loop.create_future()

    def write(self, write: serving.Write) -> asyncio.Future[bool]:
        """Whether the write was accepted, once it is committed. Fails with UnavailableError."""
        self._singles.add((write, outcome := self.admit()))
        return outcome

    def write_all(self, writes: list[tuple[serving.Write, asyncio.Future[bool]]]) -> None:
        deadline = time.monotonic() + self._timeout
        self._waiting += [_Job(write, outcome, deadline) for write, outcome in writes]
        self._send()

    def pending(self) -> asyncio.Future[bool] | None:
        """The outcome of the newest write, while it is open."""
        jobs = self._waiting or self._batch
        return jobs[-1].outcome if jobs and not jobs[-1].outcome.done() else None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[asyncio.Future[None]]:
        """Gives a future that is done once it can write."""
        tasks = [asyncio.create_task(self._committer.keep_running()), asyncio.create_task(self._watch())]
        try:
            yield self._committer.started
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _watch(self) -> None:
        """Answers the waiting requests when the committer is stuck in the database, or gone."""
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            if self.stalled and not self._given_up:
                self._given_up = True
                metrics.WRITE_FAILURES.inc()
                log.error("The database is not answering", extra={"seconds": self._timeout})
                for job in self._batch:
                    _settle(job, "late")
            while self._waiting and (self._given_up or time.monotonic() > self._waiting[0].deadline):
                _settle(self._waiting.popleft(), "late")

    def _send(self) -> None:
        if self._waiting and self._committer.idle:
            self._batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), MAX_WRITES))]
            self._committer.send([job.write for job in self._batch], self._batch[0].deadline)

    def _answered(self, reply: Reply) -> None:
        batch, self._batch, self._given_up = self._batch, [], False
        self._send()
        stored = []
        for job, outcome in zip(batch, reply.outcomes, strict=True):
            _settle(job, outcome)
            if outcome is True:
                stored.append(job.write)
        for cause in reply.causes:
            metrics.WRITE_FAILURES.inc()
            log.error("A transaction failed", extra={"cause": cause, "requests": len(batch)})
        if any(isinstance(outcome, bool) for outcome in reply.outcomes):
            metrics.count_commit(stored, reply.seconds)


def _settle(job: _Job, outcome: Outcome) -> None:
    if job.outcome.done():
        return
    if isinstance(outcome, bool):
        job.outcome.set_result(outcome)
    else:
        job.outcome.set_exception(UnavailableError(_REFUSALS[outcome]))

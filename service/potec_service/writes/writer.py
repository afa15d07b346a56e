"""Group commit: everything that arrived during one transaction is stored in the next one."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Literal, NamedTuple

from potec.store import serving
from potec.store.serving_patches import Patched, Patches
from potec_service.errors import UnavailableError
from potec_service.monitoring import metrics
from potec_service.writes.batcher import Batcher
from potec_service.writes.commit_loop import Outcome, Reply
from potec_service.writes.commit_process import CommitProcess

MAX_TRANSACTION_WRITES = 512
WATCHDOG_SECONDS = 0.1
PATCH_WAIT_SECONDS = 0.005
log = logging.getLogger(__name__)

_FAILURE_MESSAGES = {
    "failed": "The database did not take the record. Try again shortly; the service's log has the cause.",
    "late": "The database is too slow to take the record. Try again shortly.",
}


class _Job(NamedTuple):
    write: serving.Write
    outcome: asyncio.Future[Any]
    deadline: float


class Writer:
    def __init__(self, url: str, timeout: float) -> None:
        self._process = CommitProcess(url, self._on_reply)
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._batcher = Batcher(self.write_all, self.newest_pending)
        self._waiting: deque[_Job] = deque()
        self._patches: list[_Job] = []  # They join the next writes that are sent.
        self._batch: list[_Job] = []  # the transaction that is under way
        self._timed_out = False  # whether its requests have been told that it is late

    def _is_stalled(self) -> bool:
        return bool(self._batch) and time.monotonic() > self._batch[0].deadline

    def admit(self) -> asyncio.Future[bool]:
        """A future for the outcome of a write. Raises UnavailableError at once while the database is stuck."""
        if self._is_stalled():
            raise UnavailableError(_FAILURE_MESSAGES["late"])
        return self._loop.create_future()

    def write(self, write: serving.Write) -> asyncio.Future[bool]:
        """Whether the write was accepted, once it is committed. Fails with UnavailableError."""
        outcome = self.admit()
        self._batcher.add((write, outcome))
        return outcome

    def patch(self, patches: Patches) -> asyncio.Future[Patched | Literal[False]]:
        """`write` for changes of the catalogue. They wait a moment for a commit that others need anyway.

        Decisions would have to wait for a commit that the changes had to themselves.
        """
        outcome: asyncio.Future[Any] = self.admit()
        if not self._patches:
            self._loop.call_later(PATCH_WAIT_SECONDS, self._send_patches, self._patches)
        self._patches.append(_Job(patches, outcome, time.monotonic() + self._timeout))
        return outcome

    def write_all(self, writes: list[tuple[serving.Write, asyncio.Future[bool]]]) -> None:
        deadline = time.monotonic() + self._timeout
        if self._patches:
            self._waiting += self._patches
            self._patches = []
        self._waiting += [_Job(write, outcome, deadline) for write, outcome in writes]
        self._send()

    def newest_pending(self) -> asyncio.Future[bool] | None:
        """The outcome of the newest write, unless that is already known."""
        jobs = self._waiting or self._batch
        return jobs[-1].outcome if jobs and not jobs[-1].outcome.done() else None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[asyncio.Future[None]]:
        """Runs the commit process. Yields a future that is done once it can take writes."""
        tasks = [asyncio.create_task(self._process.keep_running()), asyncio.create_task(self._watchdog())]
        try:
            yield self._process.started
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _watchdog(self) -> None:
        """Answers the waiting requests when the commit process is stuck in the database, or gone."""
        while True:
            await asyncio.sleep(WATCHDOG_SECONDS)
            if self._is_stalled() and not self._timed_out:
                self._timed_out = True
                metrics.WRITE_FAILURES.inc()
                log.error("The database is not answering", extra={"seconds": self._timeout})
                for job in self._batch:
                    _resolve(job, "late")
            while self._waiting and (self._timed_out or time.monotonic() > self._waiting[0].deadline):
                _resolve(self._waiting.popleft(), "late")

    def _send_patches(self, patches: list[_Job]) -> None:
        if patches is self._patches:  # Otherwise they have left with other writes.
            self.write_all([])

    def _send(self) -> None:
        if self._waiting and self._process.idle:
            size = min(len(self._waiting), MAX_TRANSACTION_WRITES)
            self._batch = [self._waiting.popleft() for _ in range(size)]
            self._process.send([job.write for job in self._batch], self._batch[0].deadline)

    def _on_reply(self, reply: Reply) -> None:
        batch, self._batch = self._batch, []
        self._timed_out = False
        self._send()
        stored = []
        for job, outcome in zip(batch, reply.outcomes, strict=True):
            _resolve(job, outcome)
            if outcome is True:
                stored.append(job.write)
        for cause in reply.causes:
            metrics.WRITE_FAILURES.inc()
            log.error("A transaction failed", extra={"cause": cause, "requests": len(batch)})
        if any(not isinstance(outcome, str) for outcome in reply.outcomes):
            metrics.count_commit(stored, reply.seconds, reply.event_rewards)


def _resolve(job: _Job, outcome: Outcome) -> None:
    if job.outcome.done():
        return
    if isinstance(outcome, str):
        job.outcome.set_exception(UnavailableError(_FAILURE_MESSAGES[outcome]))
    else:
        job.outcome.set_result(outcome)

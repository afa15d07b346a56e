"""Storing events. A call returns once they are committed, with any rewards that they earn."""

import asyncio
import logging
import time
from collections.abc import Sequence

from potec.records import Event
from potec.store.serving_events import Events
from potec.wording import quoted
from potec_service.errors import UnavailableError
from potec_service.models.reloaders import Reloaders
from potec_service.monitoring import metrics
from potec_service.writes.writer import Writer

MAX_SMALL_BATCH = 100  # Larger batches are committed one at a time, so that no decision waits for several.
log = logging.getLogger(__name__)


class EventRecorder:
    def __init__(self, writer: Writer, reloaders: Reloaders, timeout: float) -> None:
        self._writer = writer
        self._reloaders = reloaders
        self._timeout = timeout
        self._large_batch = asyncio.Lock()

    async def record(self, events: Sequence[Event]) -> list[str]:
        """Gives warnings for the caller."""
        if not events:
            return []
        now = time.time()
        rows = [(e.event_id, e.subject, e.action, e.type, e.value, now if e.time is None else e.time) for e in events]
        write = Events(rows, self._reloaders.attribution)
        await (self._writer.write(write) if len(rows) <= MAX_SMALL_BATCH else self._write_alone(write))
        return self._warn_of_missing_values(events)

    async def _write_alone(self, write: Events) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self._large_batch.acquire()
        except TimeoutError:
            raise UnavailableError("The service is busy with other batches of events. Try again shortly.") from None
        try:
            await self._writer.write(write)
        finally:
            self._large_batch.release()

    def _warn_of_missing_values(self, events: Sequence[Event]) -> list[str]:
        attribution = self._reloaders.attribution
        lacking = [event for event in events if attribution.lacks_value(event.type, event.value)]
        if not lacking:
            return []
        metrics.EVENTS_WITHOUT_VALUE.inc(len(lacking))
        log.warning("Events that should earn their value have none", extra={"type": lacking[0].type})
        return [
            f"POTEC_EVENT_REWARDS rewards the type {quoted(lacking[0].type)} with the event's value, but "
            f"{len(lacking):,} of the events had no `value`. They were stored, and earned no reward."
        ]

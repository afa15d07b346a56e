"""The parts of one running worker, and how a route gets at them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from fastapi import Depends, Request

from potec.settings import Settings
from potec.store.database import Database, open_database
from potec_service.decisions.decider import Decider
from potec_service.decisions.drift import FieldWatch
from potec_service.models.reloader import Reloader
from potec_service.scratch import scratch_folder
from potec_service.thread_pools import Lanes
from potec_service.writes.writer import Writer


@dataclass(frozen=True)
class Service:
    settings: Settings
    db: Database
    reloader: Reloader
    decider: Decider
    lanes: Lanes


@asynccontextmanager
async def open_service(settings: Settings, scratch: Path | None = None) -> AsyncIterator[Service]:
    """`scratch` is the folder that this worker shares with the others, if there are any."""
    async with AsyncExitStack() as stack:
        db = stack.enter_context(open_database(settings.database_url))
        writer = Writer(settings.database_url, settings.write_timeout_seconds)
        writing = await stack.enter_async_context(writer.running())  # its process starts while the model loads
        scratch = scratch or stack.enter_context(scratch_folder())
        reloader = await asyncio.to_thread(Reloader, db, settings, scratch)
        stack.enter_context(reloader.following())
        lanes = stack.enter_context(closing(Lanes(settings.write_timeout_seconds)))
        await writing
        decider = Decider(db, reloader, writer, lanes, FieldWatch(scratch), np.random.default_rng())
        yield Service(settings, db, reloader, decider, lanes)


async def _current(request: Request) -> Service:
    service: Service = request.state.service
    return service


CurrentService = Annotated[Service, Depends(_current)]

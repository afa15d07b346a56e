"""The parts of one running worker, and the dependency through which a route gets them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from fastapi import Depends, Request

from potec.settings import Settings
from potec.store.database import Database, open_database
from potec.store.read_connection import ReadConnection
from potec_service.decisions.action_features import FeatureReader
from potec_service.decisions.decider import Decider
from potec_service.decisions.drift import DriftReporter
from potec_service.decisions.event_recorder import EventRecorder
from potec_service.models.reloader import Reloader
from potec_service.monitoring.latest_lift import LatestLift
from potec_service.thread_pools import ThreadPools
from potec_service.writes.writer import Writer


@dataclass(frozen=True)
class Service:
    settings: Settings
    db: Database
    reloader: Reloader
    decider: Decider
    events: EventRecorder
    pools: ThreadPools
    lift: LatestLift
    features: FeatureReader
    writer: Writer


@asynccontextmanager
async def open_service(settings: Settings, scratch: Path) -> AsyncIterator[Service]:
    """Starts a worker's parts. `scratch` is the folder that it shares with the other workers."""
    with open_database(settings.database_url) as db, closing(ReadConnection(db)) as connection:
        writer = Writer(settings.database_url, settings.write_timeout_seconds)
        async with writer.running() as writer_ready:  # The commit process starts while the model loads.
            reloader = await asyncio.to_thread(Reloader, db, settings, scratch)
            with reloader.polling(), closing(ThreadPools(settings.write_timeout_seconds)) as pools:
                await writer_ready
                drift = DriftReporter(scratch)
                decider = Decider(settings, db, connection, reloader, writer, pools, drift, np.random.default_rng())
                events = EventRecorder(writer, settings)
                lift, features = LatestLift(db, settings), FeatureReader(db, pools.reads)
                yield Service(settings, db, reloader, decider, events, pools, lift, features, writer)


async def _current_service(request: Request) -> Service:
    service: Service = request.state.service
    return service


CurrentService = Annotated[Service, Depends(_current_service)]

"""A new scenario's first model. Events are shared, so a model from events alone suits every scenario."""

from dataclasses import replace

from potec.errors import BrokenModelError, NotFoundError
from potec.model import EVENTS_METHOD
from potec.settings import Settings
from potec.store import models, scenarios
from potec.store.database import Database
from potec.store.registry import Routing, Status


def start_from_events(db: Database, settings: Settings) -> models.StoredModel | None:
    """Gives the handle's scenario a copy of the newest sound model from events alone. None if no scenario has one."""
    found = [
        (owner, stored)
        for owner in map(db.for_scenario, scenarios.names(db))
        for stored in models.listing(owner)
        if stored.summary.method == EVENTS_METHOD and not stored.summary.grave_faults and stored.status != "rejected"
    ]
    for owner, stored in sorted(found, key=lambda each: -each[1].time):
        try:
            model = models.load(owner, stored.model)
        except (BrokenModelError, NotFoundError):
            continue

        def admit(routing: Routing, checksum: str, original: str = stored.model) -> tuple[Status, str]:
            # A scheduler may have trained a model for the scenario in the moment since it was added.
            waits = settings.promotion == "manual" or routing.live is not None
            return "waiting" if waits else "live", f"It is a copy of {original}, which learned from the events alone."

        summary = replace(stored.summary, exploration=settings.exploration)
        return models.get(db, models.save(db, model, summary, admit))
    return None

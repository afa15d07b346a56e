"""Warnings about the events that a training learned from."""

import math
from collections.abc import Iterator

from potec.model import Model
from potec.wording import quoted
from potec_trainer.data.dataset import Dataset

# Old events name many retired actions, so only a small share in the catalogue is a fault.
MIN_SERVED_SHARE = 0.05


def events_hardly_meet_catalogue(data: Dataset) -> bool:
    return data.next_action is not None and data.next_action.served_share < MIN_SERVED_SHARE


def event_warnings(data: Dataset, model: Model) -> Iterator[str]:
    learned = data.next_action
    if learned is None:
        return
    if model.sequence is None:
        yield f"The method {model.manifest.method} does not use the events. The default method does."
        return
    if events_hardly_meet_catalogue(data):
        ids, served = data.actions.ids, data.actions.served
        yield (
            f"Only {learned.served_share:.1%} of the events are of actions in the catalogue, which has ids such as "
            f"{quoted(ids[0])} and lacks {quoted(ids[served])}. Check that both use the same ids."
        )
    hits = learned.summary.hit_rates
    if hits is None:
        yield (
            "Too few subjects have more than one event to learn what goes together, so the events give little but "
            "best-sellers. Check that a subject keeps the same id from one event to the next."
        )
    elif hits.best_sellers - hits.model > 2 * math.sqrt((hits.best_sellers + hits.model) / hits.subjects):
        yield "The best-sellers found the held-out subjects' next action clearly more often than the events' model."

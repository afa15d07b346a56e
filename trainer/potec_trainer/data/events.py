"""The events that show a liking, as arrays in which each subject's are together and in order."""

from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from potec.history import MAX_HISTORY
from potec.likings import is_dislike, is_rating, min_rating_of_scale
from potec.records import Event
from potec_trainer.progress import task

Indices = NDArray[np.int64]
CHUNK_EVENTS = 10_000
TOP_RATING_QUANTILE = 0.99  # A few mistyped ratings do not change the scale.


@dataclass(frozen=True)
class Events:
    """A *moment* is an index into these arrays. It stands for the time just before that event."""

    subject: NDArray[np.int32]  # [events], ascending
    action: NDArray[np.int32]  # [events]: an index into `Actions.ids`
    time: NDArray[np.float64]  # [events]
    min_rating: float | None = None  # None where there were no ratings
    dislikes: int = 0  # the events that were left out, low ratings included

    def __len__(self) -> int:
        return len(self.action)

    @cached_property
    def starts(self) -> Indices:
        """[subjects + 1]: subject s has the events from `starts[s]` up to `starts[s + 1]`."""
        return np.append(0, np.bincount(self.subject).cumsum())

    @cached_property
    def counts(self) -> Indices:
        """[subjects]"""
        return np.diff(self.starts)

    def where(self, kept: NDArray[np.bool_]) -> "Events":
        return replace(self, subject=self.subject[kept], action=self.action[kept], time=self.time[kept])

    def newest(self, count: int) -> "Events":
        """Each subject's newest so many."""
        return self.where(self.starts[self.subject + 1] - np.arange(len(self)) <= count)

    def histories(self, moments: Indices) -> NDArray[np.int32]:
        """[moments, MAX_HISTORY]: the subject's earlier actions, the newest first, and then -1."""
        earlier = moments[:, None] - 1 - np.arange(MAX_HISTORY)
        is_own = earlier >= self.starts[self.subject[moments], None]
        return np.where(is_own, self.action[earlier.clip(min=0)], -1)


def read_events(
    events: Iterable[Event], index_of_action: Callable[[str], int], min_rating: float | None
) -> tuple[Events, dict[str, int]]:
    """The likings, and each subject's number. Events of equal time, or with none, keep the order that they came in.

    Without `min_rating`, the ratings' scale decides it.
    """
    subjects: dict[str, int] = {}
    subject, action, time = array("i"), array("i"), array("d")
    rating = array("d")  # NaN for an event that is no rating, and minus infinity for a dislike
    remaining = iter(events)
    with task("Reading events", None) as advance:
        while chunk := list(islice(remaining, CHUNK_EVENTS)):
            subject.extend([subjects.setdefault(event.subject, len(subjects)) for event in chunk])
            action.extend([index_of_action(event.action) for event in chunk])
            time.extend([np.nan if event.time is None else event.time for event in chunk])
            rating.extend(_ratings(chunk))
            advance(len(chunk))

    ratings = np.asarray(rating)
    given = ratings[np.isfinite(ratings)]
    if not len(given):
        min_rating = None
    elif min_rating is None:
        min_rating = min_rating_of_scale(float(np.quantile(given, TOP_RATING_QUANTILE, method="lower")))
    is_disliked = np.isneginf(ratings) if min_rating is None else ratings < min_rating
    order = np.lexsort((time, subject))
    order = order[~is_disliked[order]]
    columns = np.asarray(subject)[order], np.asarray(action)[order], np.asarray(time)[order]
    return Events(*columns, min_rating, int(is_disliked.sum())), subjects


def _ratings(events: list[Event]) -> list[float]:
    types = {event.type for event in events}
    rating_types = set(filter(is_rating, types))
    otherwise = {name: -np.inf if is_dislike(name) else np.nan for name in types}
    return [
        event.value if event.value is not None and event.type in rating_types else otherwise[event.type]
        for event in events
    ]

"""What one subject's events, held in memory and oldest first, mean for a decision: its history and its exclusions."""

from collections.abc import Iterable, Sequence
from itertools import islice

from potec.checking import MAX_LISTED, FieldError
from potec.history import MAX_HISTORY
from potec.likings import is_liking
from potec.records import Eligibility, Event

# The likings are looked for among so many of the latest events, which bounds the work for a subject who likes nothing.
MAX_SCANNED_EVENTS = 1000


def history(events: Sequence[Event], min_rating: float) -> list[str]:
    """The actions of the latest events that are likings, oldest first."""
    liked = (event.action for event in islice(reversed(events), MAX_SCANNED_EVENTS) if is_liking(event, min_rating))
    return list(islice(liked, MAX_HISTORY))[::-1]


def excluding(eligibility: Eligibility | None, actions: Iterable[str]) -> Eligibility | None:
    """The eligibility with these actions among its exclusions."""
    given = eligibility or Eligibility()
    further = sorted(set(actions).difference(given.exclude))
    return Eligibility(given.candidates, (*given.exclude, *further), given.filter) if further else eligibility


def logged_eligibility(
    eligibility: Eligibility | None, events: Sequence[Event], chosen: str, time: float | None
) -> Eligibility | None:
    """That of a log with `exclude_seen`. The chosen action was eligible, whatever the events say."""
    seen = {event.action for event in events if time is None or event.time is None or event.time < time}
    narrowed = excluding(eligibility, seen - {chosen})
    if narrowed is not None and len(narrowed.exclude) > MAX_LISTED:
        raise FieldError("exclude_seen", f"leaves out {len(narrowed.exclude):,} actions; the most is {MAX_LISTED:,}")
    return narrowed

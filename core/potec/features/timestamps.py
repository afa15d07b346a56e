"""Reads the hour of day and the weekday from a timestamp, on the clock that it was written by."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from potec.features.dates import is_iso
from potec.features.spelling import MIN_KIND_SHARE, Spelling, is_gap

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
# Unix time is read from September 2001, when it grew to ten digits, until 2100.
_MIN_UNIX_SECONDS = 1e9
_MAX_UNIX_SECONDS = 4.1e9
_TIME_WORDS = frozenset({"time", "timestamp", "datetime", "date", "ts", "at", "epoch", "unix", "unixtime", "now"})
_KEY_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def read_timestamp(value: Any) -> datetime | None:
    """ISO 8601 text keeps its own offset. Unix time, in seconds or in milliseconds, is read in UTC."""
    if type(value) is str:
        try:
            return datetime.fromisoformat(value) if is_iso(value) else None
        except ValueError:
            return None
    if type(value) is int or type(value) is float:
        for per_second in (1, 1000):
            if _MIN_UNIX_SECONDS * per_second <= value < _MAX_UNIX_SECONDS * per_second:
                return datetime.fromtimestamp(value / per_second, UTC)
    return None


def are_timestamps(path: str, sample: Sequence[Any], spelling: Spelling) -> bool:
    """Ids and telephone numbers have ten digits too, so numbers count only under a key that speaks of time."""
    if spelling.kind == "number":
        key_words = {word.casefold() for word in _KEY_WORD.findall(path.rpartition(".")[2])}
        if key_words.isdisjoint(_TIME_WORDS):
            return False
    elif spelling.kind != "date":
        return False
    filled = [value for value in sample if not is_gap(value)]
    readable = sum(read_timestamp(value) is not None for value in filled)
    return readable > 0 and readable >= MIN_KIND_SHARE * len(filled)


def have_clock(sample: Sequence[Any]) -> bool:
    """Whether the time of day varies. One text cannot tell, since midnight is spelled as a bare date."""
    return len({moment.time() for moment in map(read_timestamp, sample) if moment is not None}) > 1

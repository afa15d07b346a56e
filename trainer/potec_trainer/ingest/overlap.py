"""Finds the events that are stored already though they have no id, as where two exports cover the same days.

Two events are equal if their subject, action, type, value and time are. Equal rows of one source are separate events,
so the second of them is a duplicate only if the database, or one earlier source, has two. An event without a time
cannot be told from a repetition of the act, and is never found here.
"""

import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.store import events
from potec.store.database import Database
from potec_trainer.ingest.source import Recognition
from potec_trainer.ingest.staging import StagedSource

Hashes = NDArray[np.int64]
_MARGIN_SECONDS = 1e-5  # An export rounds times to microseconds, so they are compared to that many digits.


class _TimedRows(NamedTuple):
    """The rows of one source that have a time and no id."""

    indexes: NDArray[np.uint32]  # in the source
    identities: Hashes
    earliest: float
    latest: float


def mark_overlap(db: Database, parts: list[StagedSource], recognitions: list[Recognition]) -> set[int]:
    """Marks such rows as stored in their recognitions, and gives the keys of the imports that stored them."""
    has_nothing_to_overlap = len(parts) == 1 and not events.any_stored(db)
    is_all_known = all(known.stored == part.good for part, known in zip(parts, recognitions, strict=True))
    if has_nothing_to_overlap or is_all_known:
        return set()
    sources = [_timed_rows(part) for part in parts]
    earliest = min(source.earliest for source in sources)
    latest = max(source.latest for source in sources)
    if earliest > latest:  # No row has a time and lacks an id.
        return set()
    stored, import_keys = _stored_events(db, earliest, latest)

    is_repeated = _is_repeated(np.concatenate([stored, *(source.identities for source in sources)]))
    start = len(stored)
    for source, known in zip(sources, recognitions, strict=True):
        end = start + len(source.identities)
        np.frombuffer(known.stored, np.bool_)[source.indexes[is_repeated.earlier[start:end]]] = True
        start = end
    was_met = is_repeated.later[: len(stored)]
    return set(np.unique(import_keys[was_met]).tolist()) - {0}


def equals_before(values: NDArray[Any]) -> NDArray[np.int64]:
    """For each value, the number of equal ones that come before it."""
    order = np.argsort(values, kind="stable")
    ranked = values[order]
    ranks = np.arange(len(order))
    ranks -= np.searchsorted(ranked, ranked)
    counts = np.empty_like(order)
    counts[order] = ranks
    return counts


def _timed_rows(part: StagedSource) -> _TimedRows:
    included = array("I")
    hashes = array("q")
    earliest, latest = math.inf, -math.inf
    for indexes, rows in part.chunks():
        timed = {index: row for index, row in zip(indexes, rows, strict=True) if row[4] is not None and not row[5]}
        times = [row[4] for row in timed.values()]
        included.extend(timed)
        hashes.extend(map(_content_hash, timed.values()))
        earliest = min([earliest, *times])
        latest = max([latest, *times])
    return _TimedRows(np.frombuffer(included, np.uint32), _identities(hashes), earliest, latest)


def _stored_events(db: Database, earliest: float, latest: float) -> tuple[Hashes, NDArray[np.int32]]:
    """The identities of the stored events in this span, and their imports' keys, with 0 for those that were sent."""
    hashes = array("q")
    import_keys = array("i")
    for rows in events.between(db, earliest - _MARGIN_SECONDS, latest + _MARGIN_SECONDS):
        hashes.extend(map(_content_hash, rows))
        import_keys.extend(row[5] or 0 for row in rows)
    return _identities(hashes), np.frombuffer(import_keys, np.int32)


def _content_hash(row: Sequence[Any]) -> int:
    """It is compared only within this process. Python hashes a text well, but gives -1 and -2 the same hash."""
    subject, action, event_type, value, time = row[:5]
    value = None if value is None else value + 0.0  # A database may keep -0.0 as 0.0.
    return hash(f"{subject}\0{action}\0{event_type}\0{value}\0{time:.6f}")


def _identities(hashes: "array[int]") -> Hashes:
    """Tells equal events apart, by adding to each one's hash the number of those before it."""
    identities = np.frombuffer(hashes, np.int64)
    identities += equals_before(identities)
    return identities


class _Repeats(NamedTuple):
    earlier: NDArray[np.bool_]  # whether an equal value comes before each
    later: NDArray[np.bool_]  # whether one comes after it


def _is_repeated(values: Hashes) -> _Repeats:
    order = np.argsort(values, kind="stable")
    values = values[order]
    equals_next = values[:-1] == values[1:]
    repeats = _Repeats(np.zeros(len(values), np.bool_), np.zeros(len(values), np.bool_))
    repeats.earlier[order[1:][equals_next]] = True
    repeats.later[order[:-1][equals_next]] = True
    return repeats

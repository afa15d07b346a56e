"""Imports events: who viewed, bought or rated what."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from potec.checking import MAX_SECONDS_AHEAD, check_event
from potec.likings import is_dislike, is_rating
from potec.records import Json
from potec.store import catalogue, events, imports
from potec.store.attribution import Attribution, attribute_import
from potec.store.database import Database
from potec.store.tables.events import events as events_table
from potec.wording import listed, quoted
from potec_trainer.ingest.comparison import event_difference
from potec_trainer.ingest.formats.rows import BadRow, Kind
from potec_trainer.ingest.overlap import mark_overlap
from potec_trainer.ingest.source import Source
from potec_trainer.ingest.staging import CheckedRow, Checker, Counts, ImportOptions, stage
from potec_trainer.ingest.storing import NewRows, store

_MAX_COUNTED_TYPES = 1000  # A column with more holds something other than types, and must not fill the memory.
_MAX_NAMED_TYPES = 8
_SORTED_CHUNKS = 64  # So many are sorted at once, which is 256,000 rows and about 100 MB.


def import_events(
    db: Database,
    sources: Sequence[Source],
    options: ImportOptions | None = None,
    clock: Callable[[], float] = time.time,
    attribution: Attribution | None = None,
) -> Counts:
    options = options or ImportOptions()
    checker = _EventChecker(clock())
    with stage(db, sources, checker, options) as (parts, counts):
        if checker.types:
            options.tell(_describe_types(checker.types))
        if checker.ratings_without_value:
            options.tell(
                f"Warning: ratings without a value ({checker.ratings_without_value:,}) all count as likings. If a "
                "column holds the values, name it with --rating-column."
            )
        if checker.in_the_future:
            options.tell(
                f"Warning: events that are more than a day in the future ({checker.in_the_future:,}) will stay at the "
                "end of their subjects' histories. If their times are wrong, undo this import and correct them."
            )
        for part in parts:
            if len(part.spans) > _SORTED_CHUNKS and not options.dry_run:
                part.reorder(_order_by_subject, _SORTED_CHUNKS)
        earn = partial(_earn_rewards, db, attribution, options)
        destination = _Events(clock())
        finished = store(db, parts, destination, counts, options, clock, mark_overlap=mark_overlap, before_finish=earn)
    if finished and counts.imported:
        catalogue.imply(db, events.actions(db, finished.after_key), clock)
    return counts


def _earn_rewards(
    db: Database, attribution: Attribution | None, options: ImportOptions, running: imports.Import
) -> None:
    if attribution is None or not attribution.rules:
        return
    attributed = attribute_import(db, attribution, running.key, running.after_key)
    options.tell(f"Rewards that the new events earned for decisions: {attributed.rewards:,}.")
    if attributed.without_value:
        options.tell(
            f"Warning: POTEC_EVENT_REWARDS rewards {attributed.without_value:,} of the events with their value, but "
            "they have none, and earned nothing. If a column holds it, undo this import and give --value-column."
        )


class _EventChecker(Checker):
    """Gives the subject, the action, the type, the value, the time and the event's id."""

    fields = frozenset({"subject", "action", "type", "value", "time", "event_id"})

    def __init__(self, now: float) -> None:
        super().__init__()
        self._latest_likely_time = now + MAX_SECONDS_AHEAD
        self.in_the_future = 0
        self.types: Counter[str] = Counter()
        self.ratings_without_value = 0

    def check(self, record: Json) -> CheckedRow:
        self.note_unknown_fields(record)
        event = check_event(record)
        if event.value is None and is_rating(event.type):
            self.ratings_without_value += 1
        if event.time is not None and event.time > self._latest_likely_time:
            self.in_the_future += 1
        return event.subject, event.action, event.type, event.value, event.time, event.event_id

    def check_chunk(self, rows: list[CheckedRow]) -> dict[int, BadRow]:
        if len(self.types) <= _MAX_COUNTED_TYPES:
            self.types.update([row[2] for row in rows])
        return {}


def _order_by_subject(rows: list[CheckedRow]) -> list[int]:
    """In the order of time, each row would change another page of the index of subjects, and each commit thousands.

    A subject's events keep their order. A row whose id came before goes last, so that the first with an id holds.
    """
    ids = set()
    firsts: list[int] = []
    repeats: list[int] = []
    for place, row in enumerate(rows):
        event_id = row[-1]
        is_repeat = event_id is not None and event_id in ids
        (repeats if is_repeat else firsts).append(place)
        ids.add(event_id)
    return sorted(firsts, key=lambda place: rows[place][0]) + repeats


def _describe_types(types: Counter[str]) -> str:
    """It shows the user which types will count against an action, and any that should but will not."""
    if len(types) > _MAX_COUNTED_TYPES:
        return f"Warning: the events have more than {_MAX_COUNTED_TYPES:,} types. Check --type-column."
    each = [
        f"{quoted(name)} ({count:,}{', not a liking' if is_dislike(name) else ''})"
        for name, count in types.most_common()
    ]
    return f"Types: {listed(each, _MAX_NAMED_TYPES)}."


class _Events:
    kind: Kind = "events"
    table = events_table
    id_field = "event_id"
    conflict_remedy = (
        "If they are other events, give each an id of its own, or undo this import and leave the ids out with "
        "--ignore. If they are corrections, undo the import that stored the first ones; see `potec import list`."
    )

    def __init__(self, now: float) -> None:
        self._now = now

    def to_chunk(self, new: NewRows) -> imports.Chunk:
        """Events without a time share that of the import, so their keys keep them in the input's order."""
        subjects, actions, types, values, times, own_ids = zip(*new.rows, strict=True)
        # An event with a time is known again by its content, which spares it an id and that id's index entry.
        ids = [
            own or (generated if when is None else None)
            for own, generated, when in zip(own_ids, new.generated_ids, times, strict=True)
        ]
        columns: dict[str, Sequence[Any]] = {
            "subject": subjects,
            "action": actions,
            "type": types,
            "value": values,
            "time": [self._now if when is None else when for when in times],
            "event_id": ids,
        }
        return imports.Chunk(columns, {}, {})

    def differences(self, pairs: list[tuple[Json, Json]]) -> list[str | None]:
        return [event_difference(row, stored, self._now) for row, stored in pairs]

"""What `potec.fit` does: reads data frames, records or files by the rules of an import, and trains on them."""

import os
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from potec.checking import (
    FieldError,
    check_action,
    check_event,
    check_exclude_seen,
    check_log,
    check_number,
    check_record,
)
from potec.errors import InvalidInputError
from potec.model import Model
from potec.notebook_values import as_json, table_of
from potec.records import HISTORY_FIELD, Action, Event, Json, Log
from potec.subject_events import logged_eligibility
from potec_trainer.data.building import from_records
from potec_trainer.data.dataset import Dataset
from potec_trainer.data.text_source import training_text_model
from potec_trainer.evaluation.checks.events import event_warnings
from potec_trainer.evaluation.checks.inspection import inspect
from potec_trainer.ingest.formats.json.records import object_records
from potec_trainer.ingest.formats.options import NO_FLAGS, ReadOptions
from potec_trainer.ingest.formats.reading import Reading, read_records, read_table
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import SAMPLE_ROWS, BadRow, Kind, Row
from potec_trainer.ingest.positions import is_zero
from potec_trainer.methods.fitting import fit_model, why_untrainable, with_events
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import method_named
from potec_trainer.progress import shown

__all__ = ["Options", "ReadOptions", "fit_records"]
Checked = TypeVar("Checked")


def fit_records(
    logs: Any,
    actions: Any,
    events: Any,
    columns: ReadOptions,
    options: Options,
    text_model_name: str | None,
    min_rating: Any,
) -> tuple[Model, list[Action]]:
    """The model, and the catalogue that was given. `columns` are about the logs, or the events if there are no logs."""
    if logs is None and events is None:
        raise InvalidInputError("There is nothing to learn from. Give `logs`, `events` or both.")
    options = _checked_options(options)
    min_rating = None if min_rating is None else check_number(min_rating, "min_rating")
    catalogue = [] if actions is None else _checked_actions(actions)
    if actions is not None and not catalogue:
        raise InvalidInputError("actions: is empty. Leave it out to make the logged actions the catalogue.")
    log_reading = _reading(() if logs is None else logs, "logs", columns)
    event_reading = _reading(() if events is None else events, "events", columns if logs is None else NO_FLAGS)
    all_events = list(_checked_events(event_reading))
    with training_text_model(text_model_name) as text_model, shown():
        fit_logs = (log for log in _checked_logs(log_reading, all_events) if log.unfit is None)
        data = from_records(fit_logs, catalogue, text_model=text_model, events=all_events, min_rating=min_rating)
        _warn_of_guesses(event_reading.report, columns)
        data = with_events(data, options)
        _warn_of_guesses(log_reading.report, columns)
        for warning in _warnings_of_logs(data, were_given=logs is not None):
            warnings.warn(warning, stacklevel=3)
        model, _ = fit_model(data, np.arange(len(data)), options)
        for warning in event_warnings(data, model):
            warnings.warn(warning, stacklevel=3)
        return model, catalogue


def _warnings_of_logs(data: Dataset, were_given: bool) -> Sequence[str]:
    if reason := why_untrainable(data.reward):  # The events are enough, or the fit would have ended.
        return [f"The logs were not used. {reason}"] if were_given else []
    return inspect(data, default_reward=0).warnings


def _checked_options(options: Options) -> Options:
    method_named(options.method)
    clusters = None if options.clusters is None else _whole_number(options.clusters, "clusters", 1)
    return replace(options, seed=_whole_number(options.seed, "seed", 0), clusters=clusters)


def _whole_number(value: Any, field: str, minimum: int) -> int:
    if not isinstance(value, Integral) or not minimum <= int(value) < 2**31:
        raise FieldError(field, f"must be a whole number from {minimum} to {2**31 - 1}, not {value!r}")
    return int(value)


def _reading(source: Any, kind: Kind, options: ReadOptions) -> Reading:
    if isinstance(source, (str, os.PathLike)):
        return read_records(os.fspath(source), kind, options)
    if (table := table_of(source)) is not None:
        columns, rows = table
        return read_table(kind, columns, map(as_json, rows), kind, options)
    if not isinstance(source, Iterable) or isinstance(source, (Mapping, bytes)):
        raise InvalidInputError(
            f"{kind}: must be a data frame, a list of records or a path, not {type(source).__name__}"
        )
    report = ReadReport(kind, "records", "record")
    return Reading(report, kind, options, lambda _: object_records(_rows(source), kind, options, report))


def _rows(records: Iterable[Any]) -> Iterator[Row]:
    for number, record in enumerate(records, 1):
        try:
            yield number, b"", check_record(as_json(record))
        except InvalidInputError as error:
            yield number, b"", BadRow(str(error))


def _checked_actions(actions: Any) -> list[Action]:
    reading = _reading(actions, "actions", NO_FLAGS)
    return list(_checked(reading, reading.report, check_action))


def _checked_events(reading: Reading) -> Iterator[Event]:
    """Events without a time get the present one, as they do in an import."""
    now = time.time()
    rows = (row for row in reading if not (isinstance(row[2], BadRow) and row[2].is_expected))
    for event in _checked(rows, reading.report, check_event):
        yield replace(event, time=now) if event.time is None else event


def _checked_logs(reading: Reading, events: list[Event]) -> Iterator[Log]:
    """The logs are read once, so the first rows must show whether their positions count from 0."""
    first = list(islice(reading, SAMPLE_ROWS))
    from_zero = any(isinstance(record, dict) and is_zero(record.get("position")) for _, _, record in first)
    return _checked(chain(first, reading), reading.report, _LogChecker(from_zero, events).check)


class _LogChecker:
    def __init__(self, positions_from_zero: bool, events: list[Event]) -> None:
        self._positions_from_zero = positions_from_zero
        self._events = events
        self._has_warned = False
        self._scenarios: set[str] = set()

    def check(self, record: Json) -> Log:
        if record.get("propensity") is None:
            raise FieldError(
                "propensity", "is missing. If the rows say who viewed or bought what, pass them as `events=`"
            )
        if self._positions_from_zero and (position := record.get("position")) is not None:
            record = record | {"position": check_number(position, "position") + 1}
        log = check_log(record)
        if log.scenario not in self._scenarios:
            self._scenarios.add(log.scenario)
            if len(self._scenarios) == 2:
                warnings.warn("The logs mix scenarios, and one policy is fitted to all. Pass one's logs.", stacklevel=1)
        if self._events and log.subject is not None and log.time is None and HISTORY_FIELD not in log.context:
            self._warn_of_missing_time()
        if check_exclude_seen(record):
            log.eligibility = logged_eligibility(log.eligibility, self._events_of[log.subject], log.action, log.time)
        return log

    def _warn_of_missing_time(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            message = "A log has a subject and no time, so its history cannot be told from the events that came later."
            warnings.warn(f"{message} Give each log its time, or a `history`.", stacklevel=1)

    @cached_property
    def _events_of(self) -> dict[str | None, list[Event]]:
        events_of: dict[str | None, list[Event]] = defaultdict(list)
        for event in self._events:
            events_of[event.subject].append(event)
        return events_of


def _checked(rows: Iterable[Row], source: ReadReport, check: Callable[[Json], Checked]) -> Iterator[Checked]:
    for number, _, record in rows:
        try:
            if isinstance(record, BadRow):
                raise FieldError(record.field, record.cause) if record.field else InvalidInputError(record.cause)
            yield check(record)
        except InvalidInputError as error:
            raise InvalidInputError(f"{source.name}, {source.unit} {number}: {error}") from None


def _warn_of_guesses(report: ReadReport, columns: ReadOptions) -> None:
    """An import prints how it read a table. Here a column that was given a role by a guess would pass unseen."""
    for warning in report.warnings:
        warnings.warn(f"potec.fit: {warning}.", stacklevel=4)
    for what, count in report.skipped.items():
        warnings.warn(f"potec.fit skipped {what}: {count:,}.", stacklevel=4)
    guesses = [
        f"{column!r} as the {role}"
        for role, column in report.roles.items()
        if column not in (role, getattr(columns, f"{role}_column", None))
    ]
    if guesses:
        warnings.warn(f"potec.fit took {', '.join(guesses)}. Rename a column if that is wrong.", stacklevel=4)

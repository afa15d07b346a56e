"""What `potec.fit` does: reads data frames, records or files by the rules of an import, and trains on them."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from potec.checking import FieldError, check_action, check_log, check_number, check_record
from potec.errors import InvalidInputError
from potec.model import Model
from potec.notebook_values import as_json, table_of
from potec.records import Action, Json, Log
from potec_trainer.data.building import from_records
from potec_trainer.data.text_source import training_text_model
from potec_trainer.evaluation.checks.inspection import inspect
from potec_trainer.ingest.formats.json.records import object_records
from potec_trainer.ingest.formats.options import NO_FLAGS, ReadOptions
from potec_trainer.ingest.formats.reading import Reading, read_records, read_table
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import SAMPLE_ROWS, BadRow, Kind, Row
from potec_trainer.ingest.positions import is_zero
from potec_trainer.methods.fitting import fit_model, with_events
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import method_named
from potec_trainer.progress import shown

__all__ = ["Options", "ReadOptions", "fit_records"]
Checked = TypeVar("Checked")


def fit_records(logs: Any, actions: Any, columns: ReadOptions, options: Options, text_model_name: str | None) -> Model:
    options = _checked_options(options)
    catalogue = [] if actions is None else _checked_actions(actions)
    if actions is not None and not catalogue:
        raise InvalidInputError("actions: is empty. Leave it out to make the logged actions the catalogue.")
    reading = _reading(logs, "logs", columns)
    with training_text_model(text_model_name) as text_model, shown():
        fit_logs = (log for log in _checked_logs(reading) if log.unfit is None)
        data = from_records(fit_logs, catalogue, text_model=text_model)
        data = with_events(data, options)
        _warn_of_guesses(reading.report, columns)
        for warning in inspect(data, default_reward=0).warnings:
            warnings.warn(warning, stacklevel=3)
        return fit_model(data, np.arange(len(data)), options)[0]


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


def _checked_logs(reading: Reading) -> Iterator[Log]:
    """The logs are read once, so the first rows must show whether their positions count from 0."""
    first = list(islice(reading, SAMPLE_ROWS))
    from_zero = any(isinstance(record, dict) and is_zero(record.get("position")) for _, _, record in first)
    return _checked(chain(first, reading), reading.report, _check_log_from_zero if from_zero else check_log)


def _check_log_from_zero(record: Json) -> Log:
    if (position := record.get("position")) is not None:
        record = record | {"position": check_number(position, "position") + 1}
    return check_log(record)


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
    guesses = [
        f"{column!r} as the {role}"
        for role, column in report.roles.items()
        if column not in (role, getattr(columns, f"{role}_column", None))
    ]
    if guesses:
        warnings.warn(f"potec.fit took {', '.join(guesses)}. Rename a column if that is wrong.", stacklevel=4)

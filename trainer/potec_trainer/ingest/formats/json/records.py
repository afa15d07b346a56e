"""Turns JSON objects into records. Those that are records already pass untouched; flat ones are read like a table."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from potec.checking import FieldError, check_object
from potec.namespaces import merge_namespaces
from potec.records import Json
from potec_trainer.ingest.formats.columns import names, times
from potec_trainer.ingest.formats.columns.cells import Reader, Spelling
from potec_trainer.ingest.formats.columns.roles import AMOUNTS, STRUCTURES, Roles
from potec_trainer.ingest.formats.rows import FEATURES_FIELD, SAMPLE, BadRow, Kind, ReadOptions, ReadReport, Row
from potec_trainer.ingest.formats.tabular.records import row_bytes

_WRAPPERS = ("data", "records", "rows", "items", "products", "results", "events", "decisions", "value")


def object_records(rows: Iterator[Row], kind: Kind, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    first = list(islice(rows, SAMPLE))
    if len(first) == 1 and (members := _unwrapped(first[0][2], kind, report)) is not None:
        first, rows = list(islice(members, SAMPLE)), members
    if kind == "actions" and not names.matching("features", options.features):
        first, rows = list(map(_with_merged_features, first)), map(_with_merged_features, rows)
    objects = [value for _, _, value in first if not isinstance(value, BadRow)]
    plan = _Plan(objects, kind, Spelling(options, report)) if objects else None
    everything = chain(first, rows)
    return everything if plan is None or plan.changes_nothing else map(plan.row, everything)


def _unwrapped(value: Json | BadRow, kind: Kind, report: ReadReport) -> Iterator[Row] | None:
    """The records in a document such as {"actions": [...]}."""
    if isinstance(value, BadRow) or not value.keys().isdisjoint(("context", "action", "reward")):
        return None
    for name in (kind,) if kind == "contexts" else (kind, *_WRAPPERS):
        if type(members := value.get(name)) is list and all(type(member) is dict for member in members):
            report.note(f"the records are the members of {name!r}")
            report.unit = "record"
            return ((number, row_bytes(member), member) for number, member in enumerate(members, 1))
    return None


def _with_merged_features(row: Row) -> Row:
    """Personalizer gives an action's features as a list of objects, which are merged as its rank route does."""
    line, raw, action = row
    if isinstance(action, BadRow):
        return row
    if len(action) == 2 and set(map(str.lower, action)) == {"id", "features"}:  # .NET writes `Id` and `Features`
        key = next(name for name in action if name.lower() == "features")
    else:
        key = "features"
    listed = action.get(key)
    if type(listed) is not list or not all(type(member) is dict for member in listed):
        return row
    try:
        features = merge_namespaces(check_object(member, "features") for member in listed)
    except FieldError as error:
        return line, raw, BadRow(error.cause, error.field)
    return line, raw, {name: value for name, value in action.items() if name != key} | {"features": features}


class _Plan:
    def __init__(self, objects: list[Json], kind: Kind, spelling: Spelling) -> None:
        self._nest = FEATURES_FIELD.get(kind)
        self._nested = any(self._nest in value for value in objects)
        keys = dict.fromkeys(key for value in objects for key in value)
        sample = {key: [value.get(key) for value in objects] for key in islice(keys, 10_000)}
        report = spelling.report
        roles = Roles(sample, kind, spelling)
        roles.assign(nested=self._nested)
        if missing := roles.missing():
            report.note(missing.replace("column", "key", 1))
        spelling.learn([sample[key] for field, key in roles.fields.items() if field in AMOUNTS or field == "time"])
        self._moves: dict[str, tuple[str, Reader | None]] = {
            key: (field, None if _is_ready(field, sample[key], spelling.options) else roles.reader(field))
            for field, key in roles.fields.items()
        }
        renamed = any(key != field or read for key, (field, read) in self._moves.items())
        self.changes_nothing = (self._nested or not self._nest) and not renamed and not _overrules(sample, spelling)
        if self._nested:
            report.ignored = [key for key in sample if key not in self._moves]
        else:
            roles.features()
        self._ignored = set(report.ignored)
        # A field that the first rows lack keeps its meaning in later ones.
        for field in (*names.NAMES[kind], *(names.PROVENANCE if self._nested and kind == "logs" else ())):
            if field not in sample and field not in roles.fields:
                self._moves[field] = field, None
        report.roles = {field: key for field, key in roles.fields.items() if report.features or key != field}

    def row(self, row: Row) -> Row:
        line, raw, value = row
        try:
            return row if isinstance(value, BadRow) else (line, raw, self._record(value))
        except FieldError as error:
            return line, raw, BadRow(error.cause, error.field)

    def _record(self, value: Json) -> Json:
        record, features = {}, {}
        for key, member in value.items():
            if move := self._moves.get(key):
                record[move[0]] = move[1](member) if move[1] else member
            elif key not in self._ignored:
                features[key] = member
        if self._nest and not self._nested:
            given = record.get(self._nest)
            record[self._nest] = features if given is None else features | given if type(given) is dict else given
        return record


def _overrules(sample: dict[str, list[Any]], spelling: Spelling) -> bool:
    return any(names.matching(key, (*spelling.options.ignore, *spelling.options.features)) for key in sample)


def _is_ready(field: str, values: list[Any], options: ReadOptions) -> bool:
    """Whether the record's own check can read these values as they are."""
    texts = [value for value in values if type(value) is str]
    if field == "time":
        return options.timezone is None and all(map(times.is_iso, texts))
    return not texts or field not in AMOUNTS | STRUCTURES

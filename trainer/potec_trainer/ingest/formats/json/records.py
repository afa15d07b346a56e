"""Turns JSON objects into records. Those that are records already pass untouched; flat ones are read like a table."""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from potec.checking import FieldError, check_object
from potec.errors import InvalidInputError
from potec.features import dates
from potec.namespaces import merge_namespaces
from potec.records import Json
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.columns.cells import CellReader, row_bytes
from potec_trainer.ingest.formats.columns.locales import Locale
from potec_trainer.ingest.formats.columns.roles import Roles
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import (
    FEATURES_FIELD,
    SAMPLE_ROWS,
    BadRow,
    Kind,
    Row,
    add_features,
    is_object_list,
)

_WRAPPER_KEYS = ("data", "records", "rows", "items", "products", "results", "events", "decisions", "value")
_MAX_SAMPLED_KEYS = 10_000


def object_records(rows: Iterator[Row], kind: Kind, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    first_rows = list(islice(rows, SAMPLE_ROWS))
    if len(first_rows) == 1 and (members := _unwrap(first_rows[0][2], kind, report)) is not None:
        rows = members
        first_rows = list(islice(rows, SAMPLE_ROWS))
    if kind == "actions" and not names.matching("features", options.features):
        first_rows = list(_convert(_merge_features, first_rows))
        rows = _convert(_merge_features, rows)
    rows = chain(first_rows, rows)
    objects = [value for _, _, value in first_rows if not isinstance(value, BadRow)]
    if not objects:
        return rows
    converter = _ObjectConverter(objects, kind, Locale(options, report))
    return rows if converter.changes_nothing else _convert(converter.record, rows)


def _convert(convert: Callable[[Json], Json], rows: Iterable[Row]) -> Iterator[Row]:
    for line, raw, value in rows:
        try:
            yield line, raw, value if isinstance(value, BadRow) else convert(value)
        except FieldError as error:
            yield line, raw, BadRow.of(error)


def _unwrap(document: Json | BadRow, kind: Kind, report: ReadReport) -> Iterator[Row] | None:
    """The records in a document such as {"actions": [...]}, or None if the document is itself a record."""
    if isinstance(document, BadRow) or not document.keys().isdisjoint(("context", "action", "reward")):
        return None
    for key in (kind,) if kind == "contexts" else (kind, *_WRAPPER_KEYS):
        if is_object_list(document.get(key)):
            report.note(f"the records are the members of {key!r}")
            report.unit = "record"
            return ((number, row_bytes(member), member) for number, member in enumerate(document[key], 1))
    return None


def _merge_features(action: Json) -> Json:
    """Personalizer gives an action's features as a list of objects, which are merged as its rank route does."""
    key = "features"
    if len(action) == 2 and set(map(str.lower, action)) == {"id", "features"}:  # .NET writes `Id` and `Features`.
        key = next(name for name in action if name.lower() == "features")
    if not is_object_list(action.get(key)):
        return action
    features = merge_namespaces(check_object(member, "features") for member in action[key])
    return {name: value for name, value in action.items() if name != key} | {"features": features}


class _ObjectConverter:
    """Has a reader and a field for each key with a role, which it chooses from the first objects."""

    def __init__(self, objects: list[Json], kind: Kind, locale: Locale) -> None:
        report = locale.report
        keys = dict.fromkeys(key for value in objects for key in value)
        sample = {key: [value.get(key) for value in objects] for key in islice(keys, _MAX_SAMPLED_KEYS)}
        nested = _are_records(keys, kind)
        # Only flat objects have keys without a role that must be gathered as features.
        self._features_field = None if nested else FEATURES_FIELD.get(kind)
        roles = Roles(sample, kind, locale, nested=nested)
        if missing := roles.missing():
            if kind == "events" and "subject" not in roles.columns:  # Every row would pass for a guest's.
                raise InvalidInputError(f"has {missing.replace('column', 'key', 1)}")
            report.note(missing.replace("column", "key", 1))
        locale.infer(sample[key] for field, key in roles.columns.items() if field in {*names.NUMERIC_FIELDS, "time"})
        self._fields: dict[str, tuple[str, CellReader | None]] = {
            key: (field, roles.reader(field) if _needs_reader(field, sample[key], locale.options) else None)
            for field, key in roles.columns.items()
        }
        changes_fields = any(key != field or read for key, (field, read) in self._fields.items())
        flags_apply = any(names.matching(key, (*locale.options.ignore, *locale.options.features)) for key in sample)

        if nested and kind == "contexts" and "time" in sample:
            self._fields["time"] = "time", None
        if nested:
            report.ignored = [key for key in sample if key not in self._fields]
        else:
            roles.choose_features()
        self._ignored = set(report.ignored)
        # An ignored key of an event may have a field's name, as a film's `rating` of "PG" does.
        drops_keys = kind == "events" and self._ignored
        self.changes_nothing = not (self._features_field or changes_fields or flags_apply or drops_keys)
        # A field that the first rows lack keeps its meaning in later ones.
        provenance = names.PROVENANCE_FIELDS if nested and kind == "logs" else []
        scenario = ["scenario"] if kind in ("logs", "contexts") and locale.options.has_scenarios else []
        for field in (*names.USUAL_NAMES[kind], *provenance, *scenario):
            if field not in sample and field not in roles.columns:
                self._fields[field] = field, None
        if not report.features and kind != "events":
            report.roles = {field: key for field, key in roles.columns.items() if key != field}

    def record(self, source: Json) -> Json:
        record: Json = {}
        features: Json = {}
        for key, value in source.items():
            if key in self._fields:
                field, read = self._fields[key]
                record[field] = read(value) if read else value
            elif key not in self._ignored:
                features[key] = value
        if self._features_field:
            add_features(record, self._features_field, features)
        return record


def _are_records(keys: Collection[str], kind: Kind) -> bool:
    """Whether objects with these keys are in potec's own form, in which a key's exact name settles its role."""
    if kind == "events":
        return "subject" in keys and "action" in keys
    if kind == "contexts" and "subject" in keys and {*names.USUAL_NAMES[kind], "time"}.issuperset(keys):
        return True  # A subject needs no context.
    return FEATURES_FIELD.get(kind) in keys


def _needs_reader(field: str, values: list[Any], options: ReadOptions) -> bool:
    """Whether these values must be converted before the record's own check can read them."""
    texts = [value for value in values if type(value) is str]
    if field == "time":
        return options.timezone is not None or not all(map(dates.is_iso, texts))
    return bool(texts) and field in names.NUMERIC_FIELDS | names.STRUCTURED_FIELDS

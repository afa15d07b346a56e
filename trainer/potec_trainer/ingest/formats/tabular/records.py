"""Turns the rows of a table, from any format, into records."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from operator import call
from typing import Any

import orjson

from potec.checking import FieldError
from potec.errors import InvalidInputError
from potec.records import Json
from potec_trainer.ingest.formats.columns import cells, names
from potec_trainer.ingest.formats.columns.cells import Reader, Spelling
from potec_trainer.ingest.formats.columns.roles import AMOUNTS, STRUCTURES, Roles
from potec_trainer.ingest.formats.rows import (
    FEATURES_FIELD,
    SAMPLE,
    BadRow,
    Kind,
    ReadOptions,
    ReadReport,
    Row,
    Table,
    some_of,
)


def row_bytes(values: Sequence[Any]) -> bytes:
    """The bytes that stand for a row of typed values."""
    try:
        return orjson.dumps(values, default=_spelled)
    except TypeError:  # a whole number of more than 64 bits, or a key that is not text
        return json.dumps(cells.plain(values), default=str).encode()


def _spelled(value: Any) -> str:
    return str(cells.plain(value))


def table_records(table: Table, kind: Kind, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    if not table.columns:
        return
    first = list(islice(table.rows, SAMPLE))
    whole = [values for _, _, values in first if not isinstance(values, BadRow)]
    sample = {column: [values[place] for values in whole] for place, column in enumerate(_distinct(table.columns))}
    plan = _Plan(table, sample, kind, Spelling(options, report, table.delimiter))
    for line, raw, values in chain(first, table.rows):
        try:
            yield line, raw, values if isinstance(values, BadRow) else plan.record(values)
        except FieldError as error:
            yield line, raw, BadRow(error.cause, error.field)


def _distinct(columns: list[str]) -> list[str]:
    if repeated := [column for column, count in Counter(columns).items() if count > 1]:
        raise InvalidInputError(f"has more than one column named {some_of(repeated)}; rename or remove one")
    return columns


class _Plan:
    """A reader and a destination for each column."""

    def __init__(self, table: Table, sample: dict[str, list[Any]], kind: Kind, spelling: Spelling) -> None:
        self._table, self._sample, self._spelling = table, sample, spelling
        self._nest = FEATURES_FIELD.get(kind)
        spelling.learn(list(sample.values()))
        roles = Roles(sample, kind, spelling)
        roles.assign(keyed=table.origin == "query")
        if missing := roles.missing():
            if kind != "logs" or "action" not in roles.fields:
                raise InvalidInputError(f"has {missing}")
            spelling.report.note(missing)  # rewards may follow in a file of their own
        features = roles.features()
        self._check_flags(roles)
        readers = {column: self._feature_reader(column) for column in features}
        readers |= {column: self._role_reader(roles, field) for field, column in roles.fields.items()}
        if table.origin == "text":
            # Texts repeat. Lists and objects are not remembered, as rows would share them.
            for column, read in readers.items():
                if not any(value.lstrip().startswith(("[", "{")) for value in sample[column]):
                    readers[column] = lru_cache(maxsize=1024)(read)
        self._readers = [readers.get(column, _nothing) for column in table.columns]
        # A role's cell is first filed under its place, which no feature's name can equal.
        self._roles = [(table.columns.index(column), field) for field, column in roles.fields.items()]
        self._keys: list[Any] = [column.removeprefix(f"{self._nest}.") for column in table.columns]
        for place, _ in self._roles:
            self._keys[place] = place
        spelling.report.features = [column for column in features if not self._is_filler(column)]

    def record(self, values: Sequence[Any]) -> Json:
        read = zip(self._keys, map(call, self._readers, values), strict=True)
        found = {key: value for key, value in read if value is not None}
        record = {field: found.pop(place) for place, field in self._roles if place in found}
        if self._nest:
            given = record.get(self._nest)
            record[self._nest] = found if given is None else found | given if type(given) is dict else given
        return record

    def _role_reader(self, roles: Roles, field: str) -> Reader:
        if self._table.origin in ("file", "query") and field not in AMOUNTS | STRUCTURES | {"time"}:
            return lambda value: None if value == "" else cells.plain(value)
        return roles.reader(field)

    def _feature_reader(self, column: str) -> Reader:
        if self._table.origin in ("file", "query"):
            return cells.as_typed(self._sample[column])
        if names.matching(column, self._spelling.options.categories):
            return cells.as_text
        return self._spelling.feature(column, self._sample[column])

    def _is_filler(self, column: str) -> bool:
        return bool(re.fullmatch(r"column \d+", column)) and all(value in ("", None) for value in self._sample[column])

    def _check_flags(self, roles: Roles) -> None:
        """A misspelt --ignore would leave an outcome in the context, so it is an error where it can be known."""
        options = self._spelling.options
        if self._nest in roles.fields:
            return
        for pattern in (*options.ignore, *options.categories, *options.features):
            for part in [pattern] if pattern in self._sample else pattern.split(","):
                top = part.partition(".")[0]
                if not any(names.matching(name, [part, top]) for name in (*self._sample, *self._inner_names())):
                    raise InvalidInputError(f"has no column {part!r}; it has {some_of(list(self._sample), 30)}")

    def _inner_names(self) -> list[str]:
        return [column.removeprefix(f"{self._nest}.") for column in self._sample]


def _nothing(_: Any) -> None:
    return None

"""Reads records from a file of any supported format, or from the rows of a query."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

from potec.errors import InvalidInputError
from potec_trainer.files import json_values, names
from potec_trainer.files.decoding import as_utf8
from potec_trainer.files.delimited import delimited_table
from potec_trainer.files.dsjson import dsjson_records
from potec_trainer.files.objects import object_records
from potec_trainer.files.recognising import binary_format, is_dsjson_event, text_format
from potec_trainer.files.rows import FEATURES_FIELD, BadRow, Description, Format, Kind, ReadOptions, Row, Table
from potec_trainer.files.selecting import selected
from potec_trainer.files.tables import raw_of, table_records
from potec_trainer.files.unpacking import Content, unpack
from potec_trainer.files.vw_text import vw_records

__all__ = ["BadRow", "Description", "Kind", "ReadOptions", "Reading", "Row", "read_records", "read_table"]

_TITLES: dict[Format, str] = {
    "jsonl": "JSON Lines",
    "json": "JSON",
    "csv": "CSV",
    "tsv": "TSV",
    "parquet": "Parquet",
    "xlsx": "xlsx",
    "dsjson": "Vowpal Wabbit dsjson",
    "vw": "Vowpal Wabbit text",
}


class Reading:
    """The rows of one source, to be iterated once. `description` fills in as they are read.

    A fault of one row is a BadRow in its place. A fault of the whole source raises InvalidInputError.
    """

    def __init__(
        self, description: Description, kind: Kind, options: ReadOptions, begin: Callable[[ExitStack], Iterator[Row]]
    ) -> None:
        self.description = description
        self._rows = self._read(kind, options, begin)

    def __iter__(self) -> Iterator[Row]:
        return self._rows

    def _read(self, kind: Kind, options: ReadOptions, begin: Callable[[ExitStack], Iterator[Row]]) -> Iterator[Row]:
        try:
            with ExitStack() as closing:
                rows = begin(closing)
                if kind in FEATURES_FIELD and (options.ignore or options.categories):
                    rows = selected(rows, FEATURES_FIELD[kind], options, self.description)
                yield from rows
        except InvalidInputError as error:
            raise InvalidInputError(f"{self.description.name}: {error}") from None


def read_records(source: str | Path, kind: Kind, options: ReadOptions | None = None) -> Reading:
    """Reads a path, or standard input for "-"."""
    given = options or ReadOptions()
    description = Description("standard input" if source == "-" else str(source))

    def begin(closing: ExitStack) -> Iterator[Row]:
        content = unpack(source, given, description, closing)
        if (found := given.format or binary_format(content.head)) in ("parquet", "xlsx"):
            description.format, description.unit = _TITLES[found], "row"
            return table_records(_binary_table(found, content, kind, given, description), kind, given, description)
        return _text_records(as_utf8(content, given, description), kind, given, description)

    return Reading(description, kind, given, begin)


def read_table(
    name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], kind: Kind, options: ReadOptions | None = None
) -> Reading:
    """Reads a query's rows by the same rules as a file's table."""
    given = options or ReadOptions()
    description = Description(name, "table", "row")
    numbered = ((number, raw_of(values), values) for number, values in enumerate(map(tuple, rows), 1))
    table = Table(list(columns), numbered, "query")
    return Reading(description, kind, given, lambda _: table_records(table, kind, given, description))


def _binary_table(found: Format, content: Content, kind: Kind, options: ReadOptions, description: Description) -> Table:
    # These two libraries are slow to import.
    if found == "parquet":
        from potec_trainer.files.parquet import parquet_table

        return parquet_table(content.seekable(), options)
    from potec_trainer.files.workbooks import workbook_table

    return workbook_table(content.seekable(), kind, options, description)


def _text_records(chunks: Iterator[bytes], kind: Kind, options: ReadOptions, description: Description) -> Iterator[Row]:
    head = next(chunks)
    found = options.format or text_format(head)
    description.format = _TITLES[found] if head.strip() else "empty"
    chunks = chain([head], chunks)
    if found in ("csv", "tsv"):
        return table_records(delimited_table(chunks, kind, options, description), kind, options, description)
    if found == "vw":
        _refuse_column_flags(kind, options)
        return vw_records(chunks, kind, options, description)
    objects = (json_values.from_document if found == "json" else json_values.from_lines)(chunks, options)
    first = list(islice(objects, 1))
    objects = chain(first, objects)
    if found == "dsjson" or (found == "json" and first and is_dsjson_event(first[0][2])):
        _refuse_column_flags(kind, options)
        description.format = _TITLES["dsjson"]
        return dsjson_records(objects, kind, description)
    return object_records(objects, kind, options, description)


def _refuse_column_flags(kind: Kind, options: ReadOptions) -> None:
    if flagged := names.flagged(kind, options):
        raise InvalidInputError(f"is a Vowpal Wabbit log, which has no columns; drop {names.flag(next(iter(flagged)))}")

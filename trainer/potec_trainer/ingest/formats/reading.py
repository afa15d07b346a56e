"""Reads records from a file of any supported format, or from the rows of a query."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats import json_values, names, partitions
from potec_trainer.ingest.formats.decoding import as_utf8
from potec_trainer.ingest.formats.delimited import delimited_table
from potec_trainer.ingest.formats.dsjson import dsjson_records, is_dsjson_event
from potec_trainer.ingest.formats.objects import object_records
from potec_trainer.ingest.formats.partitions import DataFile
from potec_trainer.ingest.formats.recognising import binary_format, text_format
from potec_trainer.ingest.formats.rows import (
    FEATURES_FIELD,
    BadRow,
    Description,
    Format,
    Kind,
    ReadOptions,
    Row,
    Table,
    some_of,
)
from potec_trainer.ingest.formats.selecting import selected
from potec_trainer.ingest.formats.tables import raw_of, table_records
from potec_trainer.ingest.formats.unpacking import Content, unpack
from potec_trainer.ingest.formats.vw_text import vw_records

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
        self.files: list[DataFile] = []  # of Parquet, in the order of their rows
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
    """Reads a file, a folder of Parquet files, or standard input for "-"."""
    given = options or ReadOptions()
    description = Description("standard input" if source == "-" else str(source))

    def begin(closing: ExitStack) -> Iterator[Row]:
        if source != "-" and Path(source).is_dir():
            reading.files = partitions.files_in(Path(source))
            table = _folder_table(Path(source), reading.files, given, description)
            return table_records(table, kind, given, description)
        content = unpack(source, given, description, closing)
        found = given.format or binary_format(content.head)
        if found == "parquet":
            file = DataFile(Path(source), {}) if source == "-" else partitions.single_file(Path(source))
            reading.files = [file]
            return table_records(_parquet_table(content, file, given, description), kind, given, description)
        if found == "xlsx":
            return table_records(_workbook_table(content, kind, given, description), kind, given, description)
        return _text_records(as_utf8(content, given, description), kind, given, description)

    reading = Reading(description, kind, given, begin)
    return reading


def read_table(
    name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], kind: Kind, options: ReadOptions | None = None
) -> Reading:
    """Reads a query's rows by the same rules as a file's table."""
    given = options or ReadOptions()
    description = Description(name, "table", "row")
    numbered = ((number, raw_of(values), values) for number, values in enumerate(map(tuple, rows), 1))
    table = Table(list(columns), numbered, "query")
    return Reading(description, kind, given, lambda _: table_records(table, kind, given, description))


def _folder_table(folder: Path, files: list[DataFile], options: ReadOptions, description: Description) -> Table:
    from potec_trainer.ingest.formats.parquet import folder_table  # pyarrow is slow to import

    if options.format not in (None, "parquet"):
        raise InvalidInputError(f"is a folder, which can only be Parquet; name the files in it, as in {folder / '*'}")
    table = folder_table(folder, files, options)
    _describe_parquet(files, description)
    description.note(f"files read as one table: {len(files):,}")
    return table


def _parquet_table(content: Content, file: DataFile, options: ReadOptions, description: Description) -> Table:
    from potec_trainer.ingest.formats.parquet import parquet_table  # pyarrow is slow to import

    _describe_parquet([file], description)
    return parquet_table(content.seekable(), file, options)


def _describe_parquet(files: list[DataFile], description: Description) -> None:
    description.format, description.unit = _TITLES["parquet"], "row"
    if keys := dict.fromkeys(key for file in files for key in file.partition):
        description.note(f"columns from the folders' names: {some_of(list(keys))}")


def _workbook_table(content: Content, kind: Kind, options: ReadOptions, description: Description) -> Table:
    from potec_trainer.ingest.formats.workbooks import workbook_table  # its library is slow to import

    description.format, description.unit = _TITLES["xlsx"], "row"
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
        flag = names.flag(next(iter(flagged)), options)
        raise InvalidInputError(f"is a Vowpal Wabbit log, which has no columns; drop {flag}")

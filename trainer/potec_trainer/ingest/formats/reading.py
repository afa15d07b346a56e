"""Reads records from a file of any supported format, or from the rows of a query."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.detection import binary_format, text_format
from potec_trainer.ingest.formats.feature_selection import selected
from potec_trainer.ingest.formats.json import parsing
from potec_trainer.ingest.formats.json.records import object_records
from potec_trainer.ingest.formats.rows import (
    FEATURES_FIELD,
    BadRow,
    Format,
    Kind,
    ReadOptions,
    ReadReport,
    Row,
    Table,
    some_of,
)
from potec_trainer.ingest.formats.streams.compression import Content, unpack
from potec_trainer.ingest.formats.streams.decoding import as_utf8
from potec_trainer.ingest.formats.tabular import partitions
from potec_trainer.ingest.formats.tabular.delimited import delimited_table
from potec_trainer.ingest.formats.tabular.partitions import DataFile
from potec_trainer.ingest.formats.tabular.records import row_bytes, table_records
from potec_trainer.ingest.formats.vowpal_wabbit.dsjson import dsjson_records, is_dsjson_event
from potec_trainer.ingest.formats.vowpal_wabbit.text import vw_records

__all__ = ["BadRow", "ReadReport", "Kind", "ReadOptions", "Reading", "Row", "read_records", "read_table"]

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
    """The rows of one source, to be iterated once. `report` fills in as they are read.

    A fault of one row is a BadRow in its place. A fault of the whole source raises InvalidInputError.
    """

    def __init__(
        self, report: ReadReport, kind: Kind, options: ReadOptions, begin: Callable[[ExitStack], Iterator[Row]]
    ) -> None:
        self.report = report
        self.files: list[DataFile] = []  # of Parquet, in the order of their rows
        self._rows = self._read(kind, options, begin)

    def __iter__(self) -> Iterator[Row]:
        return self._rows

    def _read(self, kind: Kind, options: ReadOptions, begin: Callable[[ExitStack], Iterator[Row]]) -> Iterator[Row]:
        try:
            with ExitStack() as closing:
                rows = begin(closing)
                if kind in FEATURES_FIELD and (options.ignore or options.categories):
                    rows = selected(rows, FEATURES_FIELD[kind], options, self.report)
                yield from rows
        except InvalidInputError as error:
            raise InvalidInputError(f"{self.report.name}: {error}") from None


def read_records(source: str | Path, kind: Kind, options: ReadOptions | None = None) -> Reading:
    """Reads a file, a folder of Parquet files, or standard input for "-"."""
    given = options or ReadOptions()
    report = ReadReport("standard input" if source == "-" else str(source))

    def begin(closing: ExitStack) -> Iterator[Row]:
        if source != "-" and Path(source).is_dir():
            reading.files = partitions.files_in(Path(source))
            table = _folder_table(Path(source), reading.files, given, report)
            return table_records(table, kind, given, report)
        content = unpack(source, given, report, closing)
        found = given.format or binary_format(content.head)
        if found == "parquet":
            file = DataFile(Path(source), {}) if source == "-" else partitions.single_file(Path(source))
            reading.files = [file]
            return table_records(_parquet_table(content, file, given, report), kind, given, report)
        if found == "xlsx":
            return table_records(_workbook_table(content, kind, given, report), kind, given, report)
        return _text_records(as_utf8(content, given, report), kind, given, report)

    reading = Reading(report, kind, given, begin)
    return reading


def read_table(
    name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], kind: Kind, options: ReadOptions | None = None
) -> Reading:
    """Reads a query's rows by the same rules as a file's table."""
    given = options or ReadOptions()
    report = ReadReport(name, "table", "row")
    numbered = ((number, row_bytes(values), values) for number, values in enumerate(map(tuple, rows), 1))
    table = Table(list(columns), numbered, "query")
    return Reading(report, kind, given, lambda _: table_records(table, kind, given, report))


def _folder_table(folder: Path, files: list[DataFile], options: ReadOptions, report: ReadReport) -> Table:
    from potec_trainer.ingest.formats.tabular.parquet import folder_table  # pyarrow is slow to import

    if options.format not in (None, "parquet"):
        raise InvalidInputError(f"is a folder, which can only be Parquet; name the files in it, as in {folder / '*'}")
    table = folder_table(folder, files, options)
    _describe_parquet(files, report)
    report.note(f"files read as one table: {len(files):,}")
    return table


def _parquet_table(content: Content, file: DataFile, options: ReadOptions, report: ReadReport) -> Table:
    from potec_trainer.ingest.formats.tabular.parquet import parquet_table  # pyarrow is slow to import

    _describe_parquet([file], report)
    return parquet_table(content.seekable(), file, options)


def _describe_parquet(files: list[DataFile], report: ReadReport) -> None:
    report.format, report.unit = _TITLES["parquet"], "row"
    if keys := dict.fromkeys(key for file in files for key in file.partition):
        report.note(f"columns from the folders' names: {some_of(list(keys))}")


def _workbook_table(content: Content, kind: Kind, options: ReadOptions, report: ReadReport) -> Table:
    from potec_trainer.ingest.formats.tabular.xlsx import workbook_table  # its library is slow to import

    report.format, report.unit = _TITLES["xlsx"], "row"
    return workbook_table(content.seekable(), kind, options, report)


def _text_records(chunks: Iterator[bytes], kind: Kind, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    head = next(chunks)
    found = options.format or text_format(head)
    report.format = _TITLES[found] if head.strip() else "empty"
    chunks = chain([head], chunks)
    if found in ("csv", "tsv"):
        return table_records(delimited_table(chunks, kind, options, report), kind, options, report)
    if found == "vw":
        _refuse_column_flags(kind, options)
        return vw_records(chunks, kind, options, report)
    objects = (parsing.from_document if found == "json" else parsing.from_lines)(chunks, options)
    first = list(islice(objects, 1))
    objects = chain(first, objects)
    if found == "dsjson" or (found == "json" and first and is_dsjson_event(first[0][2])):
        _refuse_column_flags(kind, options)
        report.format = _TITLES["dsjson"]
        return dsjson_records(objects, kind, report)
    return object_records(objects, kind, options, report)


def _refuse_column_flags(kind: Kind, options: ReadOptions) -> None:
    if flagged := names.flagged(kind, options):
        flag = names.flag(next(iter(flagged)), options)
        raise InvalidInputError(f"is a Vowpal Wabbit log, which has no columns; drop {flag}")

"""Reads Parquet, one file or a folder of them, a batch of rows at a time."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.columns.cells import row_bytes
from potec_trainer.ingest.formats.options import FORMAT_TITLES, ReadOptions
from potec_trainer.ingest.formats.report import ReadReport, name_list
from potec_trainer.ingest.formats.rows import CellRow, Table
from potec_trainer.ingest.formats.streams.compression import Content, check_expansion
from potec_trainer.ingest.formats.tabular.partitions import PARQUET_MAGIC, DataFile

_BATCH_ROWS = 2048
_DAMAGE_ERRORS = (pa.ArrowException, OSError, ValueError, OverflowError, KeyError)
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")  # "007" is a code, not a number.


def parquet_table(content: Content, file: DataFile, options: ReadOptions, report: ReadReport) -> Table:
    _report_format([file], report)
    stream = content.seekable()
    packed = stream.seek(0, io.SEEK_END)
    with _naming_damage():
        source = pq.ParquetFile(stream)
        own_columns = _columns(source)
        unpacked = _unpacked_size(source)
    check_expansion(packed, unpacked, options)
    layout = _Layout(own_columns, [file])
    return Table(layout.columns, layout.rows(source, file), "file")


def folder_table(folder: Path, files: Sequence[DataFile], options: ReadOptions, report: ReadReport) -> Table:
    """All the files as one table, with every column that any of them has. One file is open at a time."""
    if options.format not in (None, "parquet"):
        raise InvalidInputError(f"is a folder, which can only be Parquet; name the files in it, as in {folder / '*'}")
    own_columns: dict[str, None] = {}
    packed = unpacked = 0
    for file in files:
        with _opened(file, folder) as source:
            columns = _columns(source)
            if len(set(columns)) < len(columns):
                raise InvalidInputError("has two columns of one name; rename or remove one")
            own_columns |= dict.fromkeys(columns)
            packed += file.path.stat().st_size
            unpacked += _unpacked_size(source)
    check_expansion(packed, unpacked, options)
    layout = _Layout(list(own_columns), files)
    _report_format(files, report)
    report.note(f"files read as one table: {len(files):,}")

    def rows() -> Iterator[CellRow]:
        for file in files:
            with _opened(file, folder) as source:
                yield from layout.rows(source, file)

    return Table(layout.columns, rows(), "file")


def _report_format(files: Sequence[DataFile], report: ReadReport) -> None:
    report.format = FORMAT_TITLES["parquet"]
    report.unit = "row"
    if keys := dict.fromkeys(key for file in files for key in file.partition):
        report.note(f"columns from the folders' names: {name_list(keys)}")


@contextmanager
def _opened(file: DataFile, folder: Path) -> Iterator[Any]:
    name = repr(str(file.path.relative_to(folder)))
    try:
        with file.path.open("rb") as stream:
            is_parquet = stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
            if is_parquet:
                with _naming_damage():
                    yield pq.ParquetFile(stream)
    except OSError as error:
        raise InvalidInputError(f"{name} cannot be opened ({error.strerror})") from None
    except InvalidInputError as error:
        raise InvalidInputError(f"{name} {error}") from None
    if not is_parquet:
        raise InvalidInputError(
            f"is a folder, and {name} in it is not Parquet; move that away, or name the files, as in {folder / '*'}"
        )


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InvalidInputError(f"is damaged, cut off or not Parquet ({error}); copy or write it again") from None


def _columns(source: Any) -> list[str]:
    return [name.strip() or f"column {n}" for n, name in enumerate(source.schema_arrow.names, 1)]


def _unpacked_size(source: Any) -> int:
    # Sizes are summed by row group, because pyarrow aborts the process where a column's metadata is damaged.
    return sum(source.metadata.row_group(group).total_byte_size for group in range(source.num_row_groups))


class _Layout:
    """Puts each file's cells, and its partition's values, in the order of the table's columns."""

    def __init__(self, own_columns: list[str], files: Sequence[DataFile]) -> None:
        keys = dict.fromkeys(key for file in files for key in file.partition)
        self.columns = own_columns + [key for key in keys if key not in own_columns]
        self._numeric = {key for key in keys if all(_is_whole_or_missing(file.partition.get(key)) for file in files)}
        self._numbers = count(1)

    def rows(self, source: Any, file: DataFile) -> Iterator[CellRow]:
        """A row's bytes are those of its file's own cells, so that they depend on no other file and on no path."""
        own_columns = _columns(source)
        partition = {
            key: int(value) if value is not None and key in self._numeric else value
            for key, value in file.partition.items()
        }
        is_in_order = own_columns == self.columns[: len(own_columns)]
        rest = tuple(map(partition.get, self.columns[len(own_columns) :]))
        with _naming_damage():
            for batch in source.iter_batches(_BATCH_ROWS, use_threads=False):
                for values in zip(*map(_values, batch.columns), strict=True):
                    file.rows += 1
                    if is_in_order:
                        cells = values + rest
                    else:
                        by_name = partition | dict(zip(own_columns, values, strict=True))
                        cells = tuple(map(by_name.get, self.columns))
                    yield next(self._numbers), row_bytes(values), cells


def _is_whole_or_missing(value: str | None) -> bool:
    return value is None or bool(_WHOLE_NUMBER.fullmatch(value))


def _values(column: Any) -> list[Any]:
    """Nanoseconds are finer than Python's own types, and pyarrow needs pandas to convert them."""
    in_microseconds = _without_nanoseconds(column.type, as_counts=False)
    if in_microseconds == column.type:
        return _as_python(column)
    if not pa.types.is_nested(column.type):
        return _as_python(column.cast(in_microseconds, safe=False))
    counts = _as_python(column.cast(_without_nanoseconds(column.type, as_counts=True)))
    return list(map(_with_nanoseconds, _as_python(column.cast(in_microseconds, safe=False)), counts))


def _as_python(column: Any) -> list[Any]:
    values: list[Any] = column.to_pylist(maps_as_pydicts="strict")
    return values


def _without_nanoseconds(arrow_type: Any, *, as_counts: bool) -> Any:
    """The same type with microseconds at any depth, or else with plain counts of the nanoseconds."""

    def inner(field: Any) -> Any:
        return field.with_type(_without_nanoseconds(field.type, as_counts=as_counts))

    if pa.types.is_struct(arrow_type):
        return pa.struct(map(inner, arrow_type))
    if pa.types.is_map(arrow_type):
        return pa.map_(inner(arrow_type.key_field), inner(arrow_type.item_field), arrow_type.keys_sorted)
    if pa.types.is_fixed_size_list(arrow_type):
        return pa.list_(inner(arrow_type.value_field), arrow_type.list_size)
    if pa.types.is_list(arrow_type):
        return pa.list_(inner(arrow_type.value_field))
    if pa.types.is_large_list(arrow_type):
        return pa.large_list(inner(arrow_type.value_field))
    if getattr(arrow_type, "unit", None) != "ns":
        return arrow_type
    if as_counts:
        return pa.int64()
    if pa.types.is_timestamp(arrow_type):
        return pa.timestamp("us", arrow_type.tz)
    return pa.duration("us") if pa.types.is_duration(arrow_type) else pa.time64("us")


def _with_nanoseconds(value: Any, counts: Any) -> Any:
    """A nested time keeps its last three digits as text, as it does through pandas, so that its row is recognised."""
    if type(value) is dict:
        return dict(zip(value, map(_with_nanoseconds, value.values(), counts.values()), strict=True))
    if type(value) is list:
        return list(map(_with_nanoseconds, value, counts))
    if type(value) is not datetime or type(counts) is not int or counts % 1000 == 0:
        return value
    if counts < 0:  # The cast rounded towards 1970.
        value -= timedelta(microseconds=1)
    text = value.isoformat(timespec="microseconds")
    end = len("2026-01-31T09:30:00.123456")
    return f"{text[:end]}{counts % 1000:03}{text[end:]}"

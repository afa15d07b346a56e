"""Reads Parquet, a batch of rows at a time."""

import io
from collections.abc import Iterator
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from potec.errors import InvalidInputError
from potec_trainer.files.rows import CellRow, ReadOptions, Table
from potec_trainer.files.tables import raw_of
from potec_trainer.files.unpacking import check_expansion

_BATCH = 2048
_FAULTS = (pa.ArrowException, OSError, ValueError, OverflowError, KeyError)


def parquet_table(file: IO[bytes], options: ReadOptions) -> Table:
    packed = file.seek(0, io.SEEK_END)
    try:
        source = pq.ParquetFile(file)
        # Not by column: pyarrow aborts the process where a column's metadata is damaged.
        unpacked = sum(source.metadata.row_group(group).total_byte_size for group in range(source.num_row_groups))
        columns = [name.strip() or f"column {n}" for n, name in enumerate(source.schema_arrow.names, 1)]
    except _FAULTS as error:
        raise _damage(error) from None
    check_expansion(packed, unpacked, options)
    return Table(columns, _rows(source), "file")


def _damage(error: Exception) -> InvalidInputError:
    return InvalidInputError(f"is damaged, cut off or not Parquet ({error}); copy or write it again")


def _rows(source: Any) -> Iterator[CellRow]:
    number = 0
    try:
        for batch in source.iter_batches(_BATCH, use_threads=False):
            for values in zip(*map(_values, batch.columns), strict=True):
                number += 1
                yield number, raw_of(values), values
    except _FAULTS as error:
        raise _damage(error) from None


def _values(column: Any) -> list[Any]:
    if getattr(column.type, "unit", None) == "ns":  # finer than Python's own types
        if pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        else:
            column = column.cast(
                pa.duration("us") if pa.types.is_duration(column.type) else pa.time64("us"), safe=False
            )
    values: list[Any] = column.to_pylist(maps_as_pydicts="strict")
    return values

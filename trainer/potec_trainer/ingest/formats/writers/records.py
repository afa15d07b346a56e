"""Writes records in the formats that other tools read. Importing any of them gives the same records back."""

import csv
import io
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import IO, Any, Literal

import orjson

from potec.checking import LOG_FIELDS, check_time
from potec.records import Json
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.columns.ids import escape_id
from potec_trainer.ingest.formats.writers.dsjson import CatalogueAt, dsjson_lines

RecordFormat = Literal["jsonl", "csv", "parquet"]
LogFormat = Literal["jsonl", "csv", "parquet", "dsjson"]
_FIRST_COLUMNS = ["decision_id", "time", "action", "reward", "propensity", "context"]
_LOG_COLUMNS = [*_FIRST_COLUMNS, *sorted(LOG_FIELDS.difference(_FIRST_COLUMNS, ["scenario"]))]
_ACTION_COLUMNS = ["action", "cluster", "features"]
_EVENT_COLUMNS = ["subject", "action", "type", "value", "time", "event_id"]
_INTEGER_FIELDS = ("position", "trial", "catalogue_version")
_SUFFIXES: dict[str, LogFormat] = {".csv": "csv", ".parquet": "parquet", ".pq": "parquet", ".dsjson": "dsjson"}
_BATCH_ROWS = 10_000


def format_for(path: str | Path) -> LogFormat:
    return _SUFFIXES.get(Path(path).suffix.casefold(), "jsonl")


def write_logs(
    records: Iterable[Json], out: IO[bytes], format: LogFormat, catalogue_at: CatalogueAt, has_scenarios: bool = False
) -> int:
    """Gives the number written. dsjson lists the actions of the catalogue at each record's `_listed_version`."""
    if format == "dsjson":
        return _write_lines(dsjson_lines(records, catalogue_at), out)
    return _write(records, out, format, [*_LOG_COLUMNS, "scenario"] if has_scenarios else _LOG_COLUMNS)


def write_actions(records: Iterable[Json], out: IO[bytes], format: RecordFormat) -> int:
    return _write(records, out, format, _ACTION_COLUMNS)


def write_events(records: Iterable[Json], out: IO[bytes], format: RecordFormat) -> int:
    return _write(records, out, format, _EVENT_COLUMNS)


def _write(records: Iterable[Json], out: IO[bytes], format: RecordFormat, columns: list[str]) -> int:
    if format == "jsonl":
        return _write_lines(map(orjson.dumps, records), out)
    write_table = _write_csv if format == "csv" else _write_parquet
    return write_table(iter(records), out, columns)


def _write_lines(lines: Iterable[bytes], out: IO[bytes]) -> int:
    count = 0
    for line in lines:
        out.write(line + b"\n")
        count += 1
    return count


def _cell(value: Any) -> Any:
    """A context stays one cell of JSON: columns of their own would lose its nesting and its types."""
    return orjson.dumps(value).decode() if isinstance(value, (dict, list, tuple)) else value


def _csv_cell(value: Any, column: str) -> Any:
    return escape_id(value, column) if type(value) is str else _cell(value)


def _write_csv(records: Iterator[Json], out: IO[bytes], columns: list[str]) -> int:
    out.write(",".join(columns).encode() + b"\r\n")
    count = 0
    while batch := list(islice(records, _BATCH_ROWS)):
        text = io.StringIO(newline="")
        # All text is quoted, so that a spreadsheet that splits at semicolons finds no formula inside it.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_csv_cell(record.get(column), column) for column in columns] for record in batch)
        out.write(text.getvalue().encode())
        count += len(batch)
    return count


def _write_parquet(records: Iterator[Json], out: IO[bytes], columns: list[str]) -> int:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = (
        dict.fromkeys(names.NUMERIC_FIELDS, pa.float64())
        | dict.fromkeys(_INTEGER_FIELDS, pa.int64())
        | dict.fromkeys(names.STRUCTURED_FIELDS, pa.large_string())
        | {"time": pa.timestamp("us", "UTC")}
    )
    schema = pa.schema([(column, types.get(column, pa.string())) for column in columns])
    count = 0
    with pq.ParquetWriter(out, schema, compression="zstd") as writer:
        while batch := list(islice(records, _BATCH_ROWS)):
            cells = {column: [_parquet_cell(record.get(column), column) for record in batch] for column in columns}
            writer.write_table(pa.table(cells, schema))
            count += len(batch)
    return count


def _parquet_cell(value: Any, column: str) -> Any:
    if column == "time" and value is not None:
        return datetime.fromtimestamp(check_time(value), UTC)
    return _cell(value)

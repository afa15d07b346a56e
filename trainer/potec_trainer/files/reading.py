"""Reads records from a file of any supported format."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import orjson

from potec_trainer.files.rows import BadRow, Description, Kind, ReadOptions, Row

__all__ = ["BadRow", "Description", "Kind", "ReadOptions", "Reading", "Row", "read_records", "read_table"]


class Reading:
    """The rows of one source, to be iterated once. `description` fills in as they are read."""

    def __init__(self, description: Description, rows: Iterator[Row]) -> None:
        self.description = description
        self._rows = rows

    def __iter__(self) -> Iterator[Row]:
        return self._rows


def read_records(source: str | Path, kind: Kind, options: ReadOptions | None = None) -> Reading:
    """Reads a path, or standard input for "-". A fault of the whole file raises InvalidInputError."""
    description = Description("standard input" if source == "-" else str(source), "JSON Lines")
    return Reading(description, _rows(source))


def read_table(
    name: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], kind: Kind, options: ReadOptions | None = None
) -> Reading:
    """Reads rows of typed values, such as a query's result, by the same rules as a file's table."""
    records = (dict(zip(columns, row, strict=True)) for row in rows)
    return Reading(Description(name, "table", "row"), ((n, repr(r).encode(), r) for n, r in enumerate(records, 1)))


def _rows(source: str | Path) -> Iterator[Row]:
    with nullcontext(sys.stdin.buffer) if source == "-" else Path(source).open("rb") as stream:
        for number, line in enumerate(stream, 1):
            if line := line.strip():
                try:
                    record = orjson.loads(line)
                except orjson.JSONDecodeError as error:
                    yield number, line, BadRow(f"is not valid JSON: {error.msg}")
                else:
                    yield number, line, record if type(record) is dict else BadRow("is not a JSON object")

"""Finds the files in a folder of Parquet, and the columns that Hive's `name=value` folders give them."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from potec.errors import InvalidInputError

PARQUET_MAGIC = b"PAR1"
MAX_ENTRIES = 100_000
MAX_DEPTH = 32
_NULL = "__HIVE_DEFAULT_PARTITION__"
_PARTITION = re.compile(r"[^=]+=.*", re.DOTALL)
# These keep replaced and deleted rows in their folder, and a log of which files still count.
_TABLE_FORMATS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi", "metadata/*.metadata.json": "an Iceberg"}

Partition = dict[str, str | None]  # the value of each column that the folders name


@dataclass(slots=True)
class DataFile:
    path: Path
    partition: Partition
    rows: int = 0  # read so far


def files_in(folder: Path) -> list[DataFile]:
    """Every file with data under a folder, in the order of their paths."""
    try:
        files = [file for file in _Walk().files(folder, partition_of(folder), 0) if file.path.stat().st_size]
    except OSError as error:
        raise InvalidInputError(f"{error.filename} cannot be opened ({error.strerror}); check the path") from None
    if not files:
        raise InvalidInputError("is a folder without Parquet files; check the path")
    return files


def partition_of(folder: Path) -> Partition:
    """From the `name=value` folders that a path ends in, so that a file has the same columns however it is reached."""
    absolute = Path(os.path.abspath(folder))  # noqa: PTH100 - a link's own name counts, so it is not resolved
    innermost_first = takewhile(_PARTITION.fullmatch, reversed(absolute.parts))
    return {key: value for name in reversed(list(innermost_first)) for key, value in _parse_name(name).items()}


def _parse_name(folder_name: str) -> Partition:
    if not _PARTITION.fullmatch(folder_name):
        return {}
    name, _, value = folder_name.partition("=")
    return {unquote(name): None if value == _NULL else unquote(value)}


class _Walk:
    def __init__(self) -> None:
        self._entries = 0
        self._visited: set[Path] = set()  # Links are followed, but nothing is read twice.

    def files(self, folder: Path, partition: Partition, depth: int) -> Iterator[DataFile]:
        if depth > MAX_DEPTH:
            raise InvalidInputError(f"has folders more than {MAX_DEPTH} deep; name the ones that hold the data")
        if (real := folder.resolve()) in self._visited:
            return
        self._visited.add(real)
        _refuse_table_formats(folder)
        for path in self._visible_entries(folder):
            if path.is_dir():
                yield from self.files(path, partition | _parse_name(path.name), depth + 1)
            else:
                yield DataFile(path, partition)

    def _visible_entries(self, folder: Path) -> list[Path]:
        paths = []
        with os.scandir(folder) as entries:
            for entry in entries:
                self._entries += 1
                if self._entries > MAX_ENTRIES:
                    raise InvalidInputError(
                        f"holds more than {MAX_ENTRIES:,} files and folders; import its partitions a few at a time"
                    )
                if not _is_hidden(entry):
                    paths.append(folder / entry.name)
        return sorted(paths)


def _is_hidden(entry: os.DirEntry[str]) -> bool:
    """Writers keep markers, checksums and unfinished work under such names. `_day=1` is a partition all the same."""
    if entry.name.startswith("_"):
        return not (_PARTITION.fullmatch(entry.name) and entry.is_dir())
    return entry.name.startswith(".")


def _refuse_table_formats(folder: Path) -> None:
    for pattern, what in _TABLE_FORMATS.items():
        if any(folder.glob(pattern)):
            raise InvalidInputError(
                f"holds {what} table, whose files also have its replaced and deleted rows; "
                "export the table as plain Parquet"
            )

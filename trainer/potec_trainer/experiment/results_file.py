"""A CSV file that grows by a row at a time, so that a stopped experiment loses nothing."""

import csv
from collections.abc import Sequence
from pathlib import Path

from potec.errors import InvalidInputError


class ResultsFile:
    """Each row has the columns of its key, and then numbers. `rows` holds them all by their keys."""

    def __init__(self, path: Path, key_columns: Sequence[str], number_columns: Sequence[str]) -> None:
        self._path = path
        self.rows: dict[tuple[str, ...], tuple[float, ...]] = {}
        header = [*key_columns, *number_columns]
        content = path.read_bytes() if path.exists() else b""
        # A killed run may have left half a line, which is cut off. But a file of one line is checked first.
        whole_lines = content[: content.rfind(b"\n") + 1]
        text = (whole_lines or content).decode("utf-8-sig", "replace")
        for number, cells in enumerate(csv.reader(text.splitlines()), 1):
            try:
                if len(cells) != len(header) or (number == 1) != (cells == header):
                    raise ValueError(f"expected the columns {', '.join(header)}")
                if number > 1:
                    self.rows[tuple(cells[: len(key_columns)])] = tuple(map(float, cells[len(key_columns) :]))
            except ValueError as error:
                raise InvalidInputError(f"{path}, line {number}: {error}. Mend it, or choose another --out.") from None
        with path.open("ab") as file:
            file.truncate(len(whole_lines))
        if not whole_lines:
            self._append(header)

    def add(self, key: Sequence[str], numbers: Sequence[float]) -> None:
        rounded = tuple(float(f"{number:.6g}") for number in numbers)
        self.rows[tuple(key)] = rounded
        self._append([*key, *rounded])

    def _append(self, cells: Sequence[object]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(cells)

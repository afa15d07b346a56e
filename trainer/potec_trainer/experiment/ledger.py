"""A CSV file that grows by a row at a time, so that a stopped experiment loses nothing."""

import csv
from collections.abc import Sequence
from pathlib import Path

from potec.errors import InvalidInputError


class Ledger:
    """Each row has some columns that name it, and then numbers."""

    def __init__(self, path: Path, names: Sequence[str], numbers: Sequence[str]) -> None:
        self._path = path
        self.rows: dict[tuple[str, ...], tuple[float, ...]] = {}
        content = path.read_bytes() if path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]  # a killed run may have left half a line
        lines = list(csv.reader((whole or content).decode("utf-8-sig", "replace").splitlines()))
        header = [*names, *numbers]
        for number, line in enumerate(lines, 1):
            try:
                if len(line) != len(header) or (number == 1) != (line == header):
                    raise ValueError(f"expected the columns {', '.join(header)}")
                if number > 1:
                    self.rows[tuple(line[: len(names)])] = tuple(map(float, line[len(names) :]))
            except ValueError as error:
                raise InvalidInputError(f"{path}, line {number}: {error}. Mend it, or choose another --out.") from None
        with path.open("ab") as out:
            out.truncate(len(whole))
        if not whole:
            self._write(header)

    def add(self, names: Sequence[str], numbers: Sequence[float]) -> None:
        self.rows[tuple(names)] = rounded = tuple(float(f"{number:.6g}") for number in numbers)
        self._write([*names, *rounded])

    def _write(self, row: Sequence[object]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as out:
            csv.writer(out, lineterminator="\n").writerow(row)

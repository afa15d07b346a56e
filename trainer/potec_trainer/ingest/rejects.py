"""The rows that cannot be imported: named in an error, or set aside in a file."""

import itertools
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any

import orjson

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, Row

_MAX_LISTED = 5
_STOP_AFTER = 100  # Without --skip-invalid, there is no use in reading on after this many.


class Rejects:
    def __init__(self, skip: bool) -> None:
        self.count = 0
        self._skip = skip
        self._first: list[str] = []
        self._spool: IO[bytes] | None = None

    @property
    def should_stop(self) -> bool:
        return not self._skip and self.count >= _STOP_AFTER

    def add(self, source: ReadReport, row: Row, fault: BadRow) -> None:
        line, raw, record = row
        self.count += 1
        if len(self._first) < _MAX_LISTED:
            column = source.roles.get(fault.field or "", fault.field)
            field = (fault.field or "the row") + ("" if column == fault.field else f" (column {column!r})")
            self._first.append(f"{source.name}, {source.unit} {line}: {field} {fault.cause}")
        if self._skip:
            reason = {"source": source.name, "line": line, "field": fault.field, "cause": fault.cause}
            self._write(record, reason | {"text": raw.decode(errors="replace")})

    def _write(self, record: Any, reason: dict[str, Any]) -> None:
        """Writes the record with its reason, or the reason alone if the record cannot be written as JSON."""
        reason = {
            key: value.encode(errors="replace").decode() if isinstance(value, str) else value
            for key, value in reason.items()
        }
        try:
            text = orjson.dumps((record if isinstance(record, dict) else {}) | {"_rejected": reason})
        except TypeError:
            text = orjson.dumps({"_rejected": reason})
        self._spool = self._spool or tempfile.TemporaryFile()  # noqa: SIM115 - `close` closes it
        self._spool.write(text + b"\n")

    def listed(self, limit: int = _MAX_LISTED) -> str:
        more = self.count - len(self._first[:limit])
        rest = [f"and {'at least ' if self.should_stop else ''}{more:,} more"] if more else []
        return "".join(f"\n  {line}" for line in self._first[:limit] + rest)

    def refuse_unless_skipping(self, remedy: str | None) -> None:
        """`remedy` replaces the advice to skip the rows, where skipping them would mislead."""
        if self.count and not self._skip:
            skipping = "Correct the input, or add --skip-invalid to store the good rows and write the others to a file."
            raise InvalidInputError(
                f"Nothing was stored, because of {'a bad row' if self.count == 1 else 'bad rows'}:{self.listed()}\n"
                f"{remedy or skipping}"
            )

    def save(self, path: Path | None, stem: str) -> Path:
        """Without a path, it takes a name in the current folder that no file has."""
        names = (Path(f"{stem}.rejected{f'-{n}' if n > 1 else ''}.jsonl") for n in itertools.count(1))
        path = path or next(name for name in names if not name.exists())
        assert self._spool is not None
        self._spool.seek(0)
        try:
            with path.open("wb") as out:
                shutil.copyfileobj(self._spool, out)
        except OSError as error:
            raise InvalidInputError(
                f"Nothing was stored, because the bad rows cannot be written to {path} ({error.strerror}). "
                "Name another file with --rejected."
            ) from None
        return path

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()

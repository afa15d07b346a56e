"""The raw features that a `potec.Policy` keeps beside its model, for filters. A model holds only their encodings."""

import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import IO, Any, Self

import orjson

from potec.checking import FieldError, check_action
from potec.errors import BrokenModelError, InvalidInputError
from potec.notebook_values import as_json
from potec.records import Action

FILE = "features.jsonl.z"  # in the archive of a saved policy
_ACTION_FIELDS = {"action", "features", "cluster"}


@dataclass(frozen=True)
class PackedActions:
    """They stay compressed until a filter needs them, so that a policy that meets none pays little."""

    content: bytes  # action records as JSON Lines, compressed with zlib

    @classmethod
    def of(cls, actions: Iterable[Action]) -> Self:
        packer = zlib.compressobj(1)
        records = ({"action": action.action, "features": action.features} for action in actions)
        parts = [packer.compress(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)) for record in records]
        return cls(b"".join([*parts, packer.flush()]))

    @classmethod
    def of_records(cls, given: Any) -> Self:
        """From action records, or the path of a file that has one on each line."""
        if isinstance(given, Path):
            with given.open("rb") as lines:
                return cls.of(_checked(line for line in lines if line.strip()))
        return cls.of(_checked(given))

    @classmethod
    def in_archive(cls, path: Path) -> Self | None:
        with zipfile.ZipFile(path) as archive:
            try:
                return cls(archive.read(FILE)) if FILE in archive.namelist() else None
            except zipfile.BadZipFile as error:
                raise BrokenModelError(f"The features in {path} are damaged ({error}). Save it again.") from error

    def add_to_archive(self, file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "a") as archive:
            archive.writestr(zipfile.ZipInfo(FILE), self.content)

    def __iter__(self) -> Iterator[Action]:
        return (Action(**orjson.loads(line)) for line in BytesIO(zlib.decompress(self.content)))


def _checked(records: Iterable[Any]) -> Iterator[Action]:
    for number, given in enumerate(records, 1):
        try:
            record = orjson.loads(given) if isinstance(given, bytes) else as_json(given)
            if not isinstance(record, dict) or not _ACTION_FIELDS.issuperset(record):
                raise FieldError("record", 'must be like {"action": "sku-1", "features": {"in_stock": true}}')
            yield check_action(record)
        except (InvalidInputError, orjson.JSONDecodeError) as error:
            raise InvalidInputError(f"actions, record {number}: {error}") from None

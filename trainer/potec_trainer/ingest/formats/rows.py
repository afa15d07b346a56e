"""What readers give: rows of records, or a table of cells that has yet to be turned into them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from potec.checking import FieldError
from potec.records import Json

Kind = Literal["logs", "actions", "rewards", "events", "contexts"]
SAMPLE_ROWS = 1000  # The first rows of a source decide how all of it is read.
# The field in which each kind of record keeps the columns that have no role.
FEATURES_FIELD: dict[Kind, str] = {"logs": "context", "contexts": "context", "actions": "features"}


@dataclass(frozen=True, slots=True)
class BadRow:
    """Stands for a row that cannot be read, so that the rows after it still can."""

    cause: str
    field: str | None = None
    is_expected: bool = False  # Sound input has such rows too, so they are skipped without --skip-invalid.

    @classmethod
    def of(cls, error: FieldError) -> "BadRow":
        return cls(error.cause, error.field)


# The line where a row starts, its raw bytes, and its record. The bytes depend on no option and on no other row, so
# their hash identifies a row that was imported before. It is a plain tuple, as millions of them are made.
Row = tuple[int, bytes, Json | BadRow]
# The same for a table's row, before its cells have a meaning.
CellRow = tuple[int, bytes, Sequence[Any] | BadRow]


@dataclass(slots=True)
class Table:
    columns: list[str]
    rows: Iterator[CellRow]
    origin: Literal["text", "sheet", "file", "query"]
    delimiter: str = ""

    @property
    def has_types(self) -> bool:
        """Whether the cells' types can be trusted. Text and spreadsheets may have been typed in by a person."""
        return self.origin in ("file", "query")


def add_features(record: Json, field: str, features: Json) -> None:
    """Merges features into the record's own object for them. Anything but an object is left for the check to refuse."""
    own = record.get(field)
    if own is None:
        record[field] = features
    elif type(own) is dict:
        record[field] = features | own


def is_object_list(value: Any) -> bool:
    return type(value) is list and all(type(member) is dict for member in value)

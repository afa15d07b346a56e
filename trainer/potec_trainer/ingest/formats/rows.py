"""What every reader takes and gives: options in; rows, and an account of the reading, out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from potec.records import Json

Kind = Literal["logs", "actions", "rewards", "contexts"]
Format = Literal["jsonl", "json", "csv", "tsv", "parquet", "xlsx", "dsjson", "vw"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Decimal = Literal["point", "comma"]
MB = 2**20
SAMPLE = 1000  # the first rows, which decide how a source is read
# Where a kind of record keeps what has no role.
FEATURES_FIELD: dict[Kind, str] = {"logs": "context", "contexts": "context", "actions": "features"}


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """What the user says about a file. All that is None is worked out from the content."""

    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Decimal | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None  # of times that name none; UTC otherwise
    sheet: str | None = None
    header_line: int | None = None
    column_names: str | None = None  # between commas; for a table without a header, or in place of `header_line`
    action_column: str | None = None
    reward_column: str | None = None
    cost_column: str | None = None  # holds minus the reward
    propensity_column: str | None = None
    id_column: str | None = None
    time_column: str | None = None
    cluster_column: str | None = None
    weight_column: str | None = None
    ignore: tuple[str, ...] = ()  # names of columns, or patterns with *
    categories: tuple[str, ...] = ()
    features: tuple[str, ...] = ()  # columns that take no role, whatever their names
    max_line_mb: int = 64
    max_size_mb: int | None = None  # after decompression


@dataclass(frozen=True, slots=True)
class BadRow:
    cause: str
    field: str | None = None


# The line where the row starts, its bytes, and what they mean. The bytes depend on no option and on no other row,
# so they tell a row that was read before. A plain tuple, as a million of them are made.
Row = tuple[int, bytes, Json | BadRow]
# The same for a table's row, before its cells have a meaning.
CellRow = tuple[int, bytes, Sequence[Any] | BadRow]


@dataclass(slots=True)
class Table:
    columns: list[str]
    rows: Iterator[CellRow]
    # "text" and "sheet" may have been typed by a person. A "file" or a "query" has types, which are trusted.
    origin: Literal["text", "sheet", "file", "query"]
    delimiter: str = ""


@dataclass(slots=True)
class ReadReport:
    """How a source was read. `skipped` is complete once the rows have run out."""

    name: str
    format: str = ""
    unit: str = "line"  # what a row's number counts
    compression: str | None = None
    encoding: str | None = None
    columns: list[str] = field(default_factory=list)  # all of them, or the keys of JSON's first objects
    roles: dict[str, str] = field(default_factory=dict)  # a record's field -> the column taken for it
    guessed_id: str | None = None  # the column that was taken for a log's id by a usual name alone
    reward_is_cost: bool = False  # the records hold it as the source does, so it has yet to be negated
    features: list[str] = field(default_factory=list)
    features_field: str = "context"
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # of readings that cost reward if they are wrong
    skipped: Counter[str] = field(default_factory=Counter)  # what is neither a record nor an error

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def lines(self) -> list[str]:
        """The account for a person."""
        manner = ", ".join(filter(None, [self.format, self.encoding, self.compression]))
        lines = [f"{role}: column {column!r}" for role, column in self.roles.items()]
        if self.features:
            lines.append(f"{self.features_field}: {some_of(self.features)}")
        if self.ignored:
            lines.append(f"ignored: {some_of(self.ignored)}")
        lines += self.notes
        lines += [f"skipped {what}: {count:,}" for what, count in self.skipped.items()]
        lines += [f"Warning: {text}" for text in self.warnings]
        return [f"{self.name}: {manner}", *(f"  {line}" for line in lines)]


def some_of(columns: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(columns) - most:,} more" if len(columns) > most else ""
    return ", ".join(repr(column[:60]) for column in columns[:most]) + rest

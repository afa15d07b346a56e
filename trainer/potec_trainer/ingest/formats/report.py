"""The account of how a source was read, which an import prints."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import islice


@dataclass(slots=True)
class ReadReport:
    """Readers fill it in as they go, so it is complete once the rows have run out."""

    name: str
    format: str = ""
    unit: str = "line"  # what a row's number counts
    compression: str | None = None
    encoding: str | None = None
    columns: list[str] = field(default_factory=list)  # all of them, or the keys of JSON's first objects
    roles: dict[str, str] = field(default_factory=dict)  # the column that was taken for each field of a record
    guessed_id: str | None = None  # the column that was taken for a log's id by a usual name alone
    reward_is_cost: bool = False  # The records hold the cost as the source does, so it has yet to be negated.
    features: list[str] = field(default_factory=list)
    features_field: str = "context"
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about guesses that cost reward if they are wrong
    skipped: Counter[str] = field(default_factory=Counter)  # rows that are neither records nor errors, by reason

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def __str__(self) -> str:
        container = ", ".join(filter(None, [self.format, self.encoding, self.compression]))
        lines = [f"{role}: column {column!r}" for role, column in self.roles.items()]
        if self.features:
            lines.append(f"{self.features_field}: {name_list(self.features)}")
        if self.ignored:
            lines.append(f"ignored: {name_list(self.ignored)}")
        lines += self.notes
        lines += [f"skipped {what}: {count:,}" for what, count in self.skipped.items()]
        lines += [f"Warning: {text}" for text in self.warnings]
        return "\n  ".join([f"{self.name}: {container}", *lines])


def name_list(names: Collection[str], limit: int = 12) -> str:
    """The first few names in quotes, and a count of the others, for a message."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(repr(name[:60]) for name in islice(names, limit)) + rest

"""Features held by column, so that a condition is a comparison of arrays.

A *record* is one action's features at one time. Records are only ever added, and an addition gives new `Columns` that
share the arrays of the old. So a change costs in proportion to its size, and readers need no lock.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from potec.arrays import GrowingArray, ranges
from potec.filters.atoms import MAX_EXACT_INTEGER, Kind, atoms_of
from potec.records import Json

Records = NDArray[np.integer[Any]]
CHUNK_RECORDS = 4096
MAX_KNOWN_PATHS = 100_000
# Beyond one of these, a field is *bulky*, as titles and embeddings are. It is held only once a filter has named it.
MAX_TEXTS = 50_000
MAX_TEXT_CHARACTERS = 4_000_000
MAX_MEAN_MEMBERS = 8
_MIN_BULKY_MEMBERS = 500_000
_ABSENT = object()
_NESTED = frozenset({dict, list})


@dataclass(frozen=True)
class Atoms:
    kinds: GrowingArray[np.uint8] = field(default_factory=lambda: GrowingArray(np.zeros(0, np.uint8)))
    values: GrowingArray[np.float64] = field(default_factory=lambda: GrowingArray(np.zeros(0)))  # A text's is its code.

    def extended(self, kinds: NDArray[Any], values: NDArray[Any]) -> "Atoms":
        return Atoms(self.kinds.extended(kinds), self.values.extended(values))


class Texts:
    """A column's distinct texts, by which they are dictionary-encoded."""

    def __init__(self) -> None:
        self.by_code: list[str] = []
        self.code_of: dict[str, int] = {}
        self.characters = 0

    def add(self, text: str) -> int:
        code = self.code_of.get(text)
        if code is None:
            code = self.code_of[text] = len(self.by_code)
            self.by_code.append(text)
            self.characters += len(text)
        return code


@dataclass(frozen=True)
class Column:
    """One field. Most records have a single atom in it, so the further members of lists are kept apart."""

    first: Atoms = field(default_factory=Atoms)  # [records]
    further: Atoms = field(default_factory=Atoms)  # [further members]
    owners: GrowingArray[np.int32] = field(default_factory=lambda: GrowingArray(np.zeros(0, np.int32)))  # their records
    texts: Texts = field(default_factory=Texts)
    kinds: frozenset[int] = frozenset()  # all that occur

    @classmethod
    def missing(cls, records: int) -> Self:
        return cls(Atoms().extended(np.zeros(records, np.uint8), np.zeros(records)))

    @property
    def is_bulky(self) -> bool:
        has_long_lists = len(self.owners) > max(MAX_MEAN_MEMBERS * len(self.first.kinds), _MIN_BULKY_MEMBERS)
        return has_long_lists or len(self.texts.by_code) > MAX_TEXTS or self.texts.characters > MAX_TEXT_CHARACTERS

    def extended(self, values: list[Any]) -> "Column":
        """With one more record for each of the values."""
        if set(map(type, values)) <= {int, float}:
            numbers = np.array(values, np.float64)
            if np.abs(numbers).max() < MAX_EXACT_INTEGER:
                first = self.first.extended(np.full(len(values), Kind.NUMBER), numbers)
                return replace(self, first=first, kinds=self.kinds | {Kind.NUMBER})
        encode = _ValueEncoder(self.texts)
        encoded = [encode(value) for value in values]
        pairs = np.fromiter(chain.from_iterable(encoded), np.float64).reshape(-1, 2)
        counts = np.fromiter(map(len, encoded), np.int64, len(encoded)) // 2
        return self._with_atoms(pairs[:, 0].astype(np.uint8), pairs[:, 1], counts)

    def further_of(self, records: Records) -> tuple[Records, Records]:
        """Where the further members of those records are, and how many each of them has."""
        owners = self.owners.values
        records = records.astype(owners.dtype)  # Otherwise the search would convert all of `owners`.
        starts = owners.searchsorted(records)
        counts = owners.searchsorted(records, "right") - starts
        return ranges(starts, counts), counts

    def take(self, records: Records) -> "Column":
        """A column of those records alone, with none of the others' texts."""
        members, further_counts = self.further_of(records)
        firsts = (further_counts + 1).cumsum() - further_counts - 1
        kinds = np.insert(self.further.kinds.values[members], firsts - np.arange(len(records)), 0)
        values = np.insert(self.further.values.values[members], firsts - np.arange(len(records)), 0)
        kinds[firsts] = self.first.kinds.values[records]
        values[firsts] = self.first.values.values[records]
        column = Column()
        codes, values[kinds == Kind.TEXT] = np.unique(values[kinds == Kind.TEXT], return_inverse=True)
        for code in codes.astype(np.int64).tolist():
            column.texts.add(self.texts.by_code[code])
        return column._with_atoms(kinds, values, further_counts + 1)

    def _with_atoms(self, kinds: NDArray[np.uint8], values: NDArray[np.float64], counts: Records) -> "Column":
        """The atoms are those of the new records, end to end. Each record has at least one."""
        is_first = np.zeros(len(kinds), bool)
        is_first[counts.cumsum() - counts] = True
        owners = np.repeat(len(self.first.kinds) + np.arange(len(counts)), counts - 1)
        return Column(
            self.first.extended(kinds[is_first], values[is_first]),
            self.further.extended(kinds[~is_first], values[~is_first]),
            self.owners.extended(owners),
            self.texts,
            self.kinds.union(np.bincount(kinds).nonzero()[0].tolist()),
        )


class _ValueEncoder:
    """Gives a value's atoms as kind, value, kind, value and so on. It reads each distinct text once."""

    def __init__(self, texts: Texts) -> None:
        self._texts = texts
        self._known: dict[Any, tuple[float, ...]] = {_ABSENT: (Kind.MISSING, 0)}

    def __call__(self, value: Any) -> tuple[float, ...]:
        if type(value) is list and value:
            return tuple(chain.from_iterable(map(self, value)))
        if type(value) in (int, float, list, dict):  # As a key, the number 1 would be taken for true.
            return self._encode(value)
        encoded = self._known.get(value)
        if encoded is None:
            encoded = self._known[value] = self._encode(value)
        return encoded

    def _encode(self, value: Any) -> tuple[float, ...]:
        encoded: tuple[float, ...] = ()
        for kind, each in atoms_of(value):
            encoded += (kind, self._texts.add(each) if isinstance(each, str) else each)
        return encoded


@dataclass(frozen=True)
class Columns:
    wanted: frozenset[str] = frozenset()  # the paths that are held whatever their size
    max_others: int = 0  # So many other fields are held too, unless they are bulky.
    length: int = 0
    by_path: dict[str, Column] = field(default_factory=dict)
    known: frozenset[str] = frozenset()  # the paths that some record has, whether or not they are held

    @classmethod
    def of(cls, records: Iterable[Json], paths: Collection[str]) -> "Columns":
        return cls(frozenset(paths)).extended(records)

    def holds(self, paths: Iterable[str]) -> bool:
        """Whether a filter on these fields can be evaluated. One that no record has needs no column."""
        knows_all = len(self.known) < MAX_KNOWN_PATHS
        return all(
            path in self.by_path or path in self.wanted or (knows_all and path not in self.known) for path in paths
        )

    def extended(self, records: Iterable[Json]) -> "Columns":
        columns = self
        remaining = map(_by_path, records)
        while chunk := list(islice(remaining, CHUNK_RECORDS)):
            columns = columns._with_chunk(chunk)
        return columns

    def take(self, records: Records) -> "Columns":
        by_path = {path: column.take(records) for path, column in self.by_path.items()}
        return replace(self, length=len(records), by_path=by_path)

    def _with_chunk(self, chunk: Sequence[Json]) -> "Columns":
        new_paths = sorted(set[str]().union(*chunk) - self.known)
        room = max(self.max_others - len(self.by_path.keys() - self.wanted), 0)
        added = [*self.wanted.intersection(new_paths), *[path for path in new_paths if path not in self.wanted][:room]]
        by_path = {}
        for path, column in (self.by_path | {path: Column.missing(self.length) for path in added}).items():
            longer = column.extended([record.get(path, _ABSENT) for record in chunk])
            if path in self.wanted or not longer.is_bulky:
                by_path[path] = longer
        noted = [*added, *new_paths[: max(MAX_KNOWN_PATHS - len(self.known), 0)]]
        known = self.known.union(noted) if noted else self.known
        return replace(self, length=self.length + len(chunk), by_path=by_path, known=known)


def _by_path(record: Json) -> Json:
    """The record with an entry for each dotted path too. The objects in a list share their paths."""
    kinds = set(map(type, record.values()))
    if dict not in kinds and (list not in kinds or all(map(_is_flat, record.values()))):
        return record
    members: dict[str, list[Any]] = {}
    pending = list(record.items())
    while pending:
        path, value = pending.pop()
        if type(value) is list and value:
            pending += [(path, member) for member in value]
            continue
        members.setdefault(path, []).append(value)
        if type(value) is dict:
            pending += [(f"{path}.{key}", inner) for key, inner in value.items()]
    return members


def _is_flat(value: Any) -> bool:
    return type(value) is not list or _NESTED.isdisjoint(map(type, value))

"""Works out an encoder from sample records, so that users write no schema."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import Encoder
from potec.features.fields import Category, Field, Number, RareNumber, Terms, Vector
from potec.features.values import as_category, as_number, as_terms, flatten
from potec.records import Json

MOST_VALUES = 2048  # in a row
MOST_NUMBERS = 256  # beyond the commonest, numbers become tokens
MOST_TOKENS = 100_000  # of one field
MOST_FIELDS = 50_000
GLANCE = 2000  # values that decide a field's kind
MOSTLY = 0.9
LARGEST = 1e100  # squares of anything larger overflow


def survey(records: Iterable[Json]) -> Encoder:
    columns: dict[str, list[Any]] = defaultdict(list)
    rows = 0
    for record in records:
        rows += 1
        for path, value in flatten(record).items():
            if value or (value is not None and type(value) is not list):
                columns[path].append(value)
    layout = _Layout(rows)
    commonest = sorted(columns, key=lambda path: (-len(columns[path]), path))[:MOST_FIELDS]
    fields = [field for path in commonest for field in layout.fields(path, columns[path])]
    return Encoder(fields, max(layout.width, 1), layout.vocabulary)


class _Layout:
    """Hands out slots and tokens, field by field."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.width = 0
        self.numbers = 0
        self.vocabulary = 1

    def fields(self, path: str, column: list[Any]) -> Iterator[Field]:
        glance = column[:: max(1, len(column) // GLANCE)]
        if length := _vector_length(glance):
            if self.width + length <= MOST_VALUES:
                yield self._vector(path, glance, length)
        elif sum(type(value) is list for value in glance) > (1 - MOSTLY) * len(glance):
            yield self._terms(path, column, split=_is_prose(glance))
        elif _is_numeric(glance):
            yield from self._number(path, column)
        else:
            yield from self._category(path, column, least=2)
            if _is_prose(glance):
                yield self._terms(path, column, split=True)

    def _number(self, path: str, column: list[Any]) -> Iterator[Field]:
        numbers = _numbers(column).clip(-LARGEST, LARGEST)
        if len(column) < 0.02 * self.rows or self.numbers >= MOST_NUMBERS:
            yield RareNumber(path, self._claim(1), float(np.sqrt(np.mean(numbers**2))) or 1.0)
            return
        knee = _knee(numbers)
        bent = np.arcsinh(numbers / knee) if knee else numbers
        presence = self._claim(1) if len(numbers) < self.rows else 0
        yield Number(path, self.width, float(bent.mean()), _deviation(bent), knee, presence)
        self.width += 1
        self.numbers += 1
        # Whole numbers may be codes, such as a shop's or a visitor's; two values need no more than the number.
        if (numbers == numbers.round()).all() and 2 < len(np.unique(numbers)) < len(numbers) / 2:
            yield from self._category(path, column, least=2)

    def _vector(self, path: str, glance: list[Any], length: int) -> Vector:
        whole = [[as_number(m) or 0.0 for m in value] for value in glance if _is_vector(value) and len(value) == length]
        matrix = np.array(whole).clip(-LARGEST, LARGEST)
        own = np.array([_deviation(column) for column in matrix.T])
        alike = own.max() < 10 * own.min()  # otherwise it is a row of measures in different units
        deviations = np.full(length, math.sqrt(np.mean(own**2))) if alike else own
        self.width += length
        return Vector(path, self.width - length, matrix.mean(axis=0).tolist(), deviations.tolist())

    def _category(self, path: str, column: list[Any], least: int) -> Iterator[Category]:
        counts = _categories(column)
        if len(counts) <= 100:  # a small catalogue may have just one action of each kind
            least = 1
        if kept := [term for term, count in _commonest(counts) if count >= least]:
            yield Category(path, {term: token for token, term in enumerate(kept, self._claim(len(kept)))})

    def _terms(self, path: str, column: list[Any], split: bool) -> Terms:
        counts: Counter[str] = Counter()
        for value in column:
            counts.update(set(as_terms(value, split)))
        kept = _commonest(counts)
        first = self._claim(len(kept))
        rarity = [round(1 + math.log((1 + len(column)) / (1 + count)), 4) for _, count in kept]
        return Terms(path, {term: token for token, (term, _) in enumerate(kept, first)}, first, rarity, split)

    def _claim(self, tokens: int) -> int:
        self.vocabulary += tokens
        return self.vocabulary - tokens


def _numbers(column: list[Any]) -> NDArray[np.float64]:
    if set(map(type, column)) <= {int, float}:
        with suppress(OverflowError):
            numbers = np.array(column, np.float64)
            return numbers[np.isfinite(numbers)]
    return np.array([number for number in map(as_number, column) if number is not None])


def _categories(column: list[Any]) -> Counter[str]:
    if set(map(type, column)) in ({str}, {int}, {bool}):  # mixed, Python would count true and 1 as one value
        return Counter({as_category(value): count for value, count in Counter(column).items()})
    return Counter(as_category(value) for value in column if type(value) is not list)


def _commonest(counts: Counter[str]) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:MOST_TOKENS]


def _is_numeric(glance: list[Any]) -> bool:
    filled = [value for value in glance if value != ""]
    return bool(filled) and sum(as_number(value) is not None for value in filled) >= MOSTLY * len(filled)


def _is_vector(value: Any) -> bool:
    return type(value) is list and all(member is None or type(member) in (float, int) for member in value)


def _vector_length(glance: list[Any]) -> int:
    """The length that these lists of numbers share; 0 where they differ, or hold what look like ids."""
    vectors = [value for value in glance if _is_vector(value)]
    if len(vectors) < MOSTLY * len(glance):
        return 0
    length, count = Counter(map(len, vectors)).most_common(1)[0]
    whole = all(member is None or member == member // 1 for value in vectors for member in value)
    return 0 if whole and count < MOSTLY * len(vectors) else length


def _is_prose(glance: list[Any]) -> bool:
    """Whether the strings are many and have several words each, unlike the names of categories."""
    distinct = {term for value in glance for term in as_terms(value, split=False)}
    spaced = [term for term in distinct if " " in term.strip() or not term.isascii()]
    words = sum(len(as_terms(term, split=True)) for term in spaced)
    return len(distinct) > 20 and words > 1.5 * len(distinct)


def _knee(numbers: NDArray[np.float64]) -> float:
    """Where a logarithmic scale should begin, or 0 where the tails are light enough for none."""
    sizes = np.abs(numbers[numbers != 0])
    if len(sizes) < 20:
        return 0.0
    knee = max(float(np.quantile(sizes, 0.05)), 1 / LARGEST)
    heavy = _kurtosis(numbers)
    return knee if heavy > 5 and _kurtosis(np.arcsinh(numbers / knee)) < 0.8 * heavy else 0.0


def _kurtosis(numbers: NDArray[np.float64]) -> float:
    return float(np.mean(((numbers - numbers.mean()) / _deviation(numbers)) ** 4))


def _deviation(numbers: NDArray[np.float64]) -> float:
    """Never so small that its square is 0."""
    deviation, size = float(numbers.std()), abs(float(numbers.mean()))
    return max(deviation if deviation > 1e-12 * size else size or 1.0, 1 / LARGEST)

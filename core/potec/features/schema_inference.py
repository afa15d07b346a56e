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
from potec.features.profile import FieldProfile, whole_terms
from potec.features.spelling import MOSTLY, Spelling, fold_key, infer_spelling, is_gap
from potec.features.values import as_category, as_number, as_terms, flatten
from potec.records import Json

MAX_VALUES = 2048  # in a row
MAX_NUMBERS = 256  # beyond the commonest, numbers become tokens
MAX_TOKENS = 100_000  # of one field
MAX_FIELDS = 50_000
GLANCE = 2000  # values that decide a field's kind
NEWEST = 0.2  # of a field's values: those that stand for the ones to come
FIRST_WORDS = 30  # of a text, by which it is known or not
MIN_MERGED_SHARE = 0.1  # of the records, for a key to take in its spellings in other cases
LARGEST = 1e100  # squares of anything larger overflow


def infer_encoder(records: Iterable[Json]) -> Encoder:
    """The records are oldest first, as far as that is known."""
    columns, rows = _columns(records)
    layout = _Layout(rows)
    fields: list[Field] = []
    profiles: dict[str, FieldProfile] = {}
    for path in sorted(columns, key=lambda path: (-len(columns[path]), path))[:MAX_FIELDS]:
        spelling = infer_spelling(_glance(columns[path]))
        column = _normalised(columns[path], spelling)
        own_fields = list(layout.fields(path, column, spelling))
        fields += own_fields
        profiles[path] = FieldProfile(spelling, _count_filled(column) / rows, _unknown_share(column, own_fields))
    return Encoder(fields, max(layout.width, 1), layout.vocabulary, profiles)


def _columns(records: Iterable[Json]) -> tuple[dict[str, list[Any]], int]:
    """Each path's values, and the number of records."""
    columns: dict[str, list[Any]] = {}
    spellings: dict[str, list[str]] = defaultdict(list)  # the paths that have each folded form
    folded_of_variant: dict[str, str] = {}  # of the paths that share theirs with another
    distinct: set[str] = set()  # the folded forms that one record had in two spellings
    rows = 0
    for record in records:
        rows += 1
        leaves = flatten(record)
        for path, value in leaves.items():
            if value or (value is not None and type(value) is not list):
                if path not in columns:
                    columns[path] = []
                    spellings[folded := fold_key(path)].append(path)
                    if len(spellings[folded]) > 1:
                        folded_of_variant |= dict.fromkeys(spellings[folded], folded)
                columns[path].append(value)
        if folded_of_variant:
            together = Counter(folded_of_variant[path] for path in leaves if path in folded_of_variant)
            distinct.update(folded for folded, count in together.items() if count > 1)
    # Spellings of a common key that never meet are one field, sent by two programs. Rare keys may just not have met.
    for folded in set(folded_of_variant.values()) - distinct:
        commonest, *others = sorted(spellings[folded], key=lambda path: (-len(columns[path]), path))
        if len(columns[commonest]) >= MIN_MERGED_SHARE * rows:
            for path in others:
                columns[commonest] += columns.pop(path)
    return columns, rows


def _glance(column: list[Any]) -> list[Any]:
    return column[:: max(1, len(column) // GLANCE)]


def _normalised(column: list[Any], spelling: Spelling) -> list[Any]:
    types = set(map(type, column))
    if types == {bool} or (spelling.kind != "truth" and types <= {int, float}):
        return column
    if types == {str}:
        spelled = {text: spelling.normalise(text) for text in set(column)}
        return [spelled[text] for text in column]
    return [value if _is_vector(value) else spelling.normalise(value) for value in column]


def _count_filled(column: list[Any]) -> float:
    """The number of values that are not gaps such as "" or "n/a", estimated from a sample."""
    glance = _glance(column)
    return len(column) * (1 - sum(map(is_gap, glance)) / len(glance))


def _unknown_share(column: list[Any], fields: list[Field]) -> float:
    """How often a new value would be unknown. That of an id or a time is high, even if its values come in runs."""
    if not fields:
        return 1.0
    if isinstance(fields[0], Vector):
        return 0.0
    cut = int(len(column) * (1 - NEWEST))
    newest = _glance(column[cut:])
    if isinstance(fields[0], Number | RareNumber):
        return sum(as_number(value) is None and not is_gap(value) for value in newest) / len(newest)
    last = fields[-1]
    if isinstance(last, Terms) and last.split:
        earlier = {word for value in _glance(column[:cut]) for word in as_terms(value, True)[:FIRST_WORDS]}
        return sum(earlier.isdisjoint(as_terms(value, True)[:FIRST_WORDS]) for value in newest) / len(newest)
    if isinstance(last, Terms):
        earlier = {term for value in column[:cut] for term in as_terms(value, False)}
    else:
        earlier = set(_categories(column[:cut]))
    known = earlier & whole_terms(fields).keys()
    return sum(known.isdisjoint(as_terms(value, False)) for value in newest) / len(newest)


class _Layout:
    """Hands out slots and tokens, field by field."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.width = 0
        self.numbers = 0
        self.vocabulary = 1

    def fields(self, path: str, column: list[Any], spelling: Spelling) -> Iterator[Field]:
        glance = _glance(column)
        if length := _vector_length(glance):
            if self.width + length <= MAX_VALUES:
                yield self._vector(path, glance, length)
        elif sum(type(value) is list for value in glance) > (1 - MOSTLY) * len(glance):
            yield self._terms(path, column, split=_is_prose(glance))
        elif spelling.kind == "number" and _is_numeric(glance):
            yield from self._number(path, column)
        else:
            yield from self._category(path, column, least=2)
            if _is_prose(glance):
                yield self._terms(path, column, split=True)

    def _number(self, path: str, column: list[Any]) -> Iterator[Field]:
        numbers = _numbers(column).clip(-LARGEST, LARGEST)
        if len(column) < 0.02 * self.rows or self.numbers >= MAX_NUMBERS:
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
    return sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:MAX_TOKENS]


def _is_numeric(glance: list[Any]) -> bool:
    filled = [value for value in glance if not is_gap(value)]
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

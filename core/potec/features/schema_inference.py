"""Schema inference: finds each field's kind, scale and vocabulary from sample records, so that users write no schema.

A *column* is the list of one path's values, from the records that have any.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import Encoder
from potec.features.fields import Category, Field, Hour, Number, RareNumber, Terms, Vector, Weekday
from potec.features.profile import FieldProfile, whole_terms
from potec.features.spelling import MIN_KIND_SHARE, Spelling, fold_key, has_many_lists, infer_spelling, is_gap
from potec.features.timestamps import WEEKDAYS, are_timestamps, have_clock, read_timestamp
from potec.features.values import as_category, as_number, as_terms, flatten
from potec.records import Json


@dataclass(frozen=True)
class InferenceConfig:
    # These limits bound the size of a model and the time that inference takes.
    max_fields: int = 50_000
    max_width: int = 2048  # values in a row
    max_numbers: int = 256  # only the commonest numeric fields get a slot, and the others become tokens
    max_tokens: int = 100_000  # for one field
    sample_size: int = 2000  # the values that decide a field's kind
    # The others are rules of thumb.
    min_slot_share: float = 0.02  # a number that fewer of the records have becomes a token
    min_merged_share: float = 0.1  # a key that this share of the records have takes in its spellings in other cases
    few_categories: int = 100  # among more, one that was seen only once is dropped
    min_prose_texts: int = 21  # prose has at least so many distinct values...
    prose_words: float = 1.5  # ...and more words than this in each, on average
    heavy_kurtosis: float = 5  # above this, a number may be put on a logarithmic scale...
    max_kurtosis_ratio: float = 0.8  # ...if that brings its kurtosis below this share of what it was
    newest_share: float = 0.2  # the newest values of a field stand for those to come
    first_words: int = 30  # a text counts as known if one of its first so many words is
    hour_harmonics: int = 3  # the shortest wave lasts 8 hours, which can set an evening apart from an afternoon
    min_recurring_share: float = 0.75  # dates are categories too if this share of the newest ones came before


CONFIG = InferenceConfig()
_MAX_MAGNITUDE = 1e100  # sums of squares of much larger numbers overflow


def infer_encoder(records: Iterable[Json], of_actions: bool = False) -> Encoder:
    """The records are contexts unless `of_actions` is set. They should come oldest first, as far as that is known."""
    columns, rows = _columns(records)
    builder = _FieldBuilder(rows, of_actions)
    fields: list[Field] = []
    profiles: dict[str, FieldProfile] = {}
    for path in sorted(columns, key=lambda path: (-len(columns[path]), path))[: CONFIG.max_fields]:
        spelling = infer_spelling(_sample(columns[path]))
        column = _normalised(columns[path], spelling)
        path_fields = list(builder.fields(path, column, spelling))
        fields += path_fields
        profiles[path] = FieldProfile(spelling, _count_filled(column) / rows, _unknown_share(column, path_fields))
    return Encoder(fields, max(builder.width, 1), builder.vocabulary, profiles)


def _columns(records: Iterable[Json]) -> tuple[dict[str, list[Any]], int]:
    """Each path's values, and the number of records."""
    columns: dict[str, list[Any]] = {}
    spellings: dict[str, list[str]] = defaultdict(list)  # the paths that have each folded form
    folded_of_variant: dict[str, str] = {}  # the folded form of each path that shares it with another
    distinct: set[str] = set()  # the folded forms that one record had in two spellings
    rows = 0
    for record in records:
        rows += 1
        leaves = flatten(record)
        for path, value in leaves.items():
            if value or (value is not None and type(value) is not list):
                if path not in columns:
                    columns[path] = []
                    folded = fold_key(path)
                    spellings[folded].append(path)
                    if len(spellings[folded]) > 1:
                        folded_of_variant |= dict.fromkeys(spellings[folded], folded)
                columns[path].append(value)
        if folded_of_variant:
            together = Counter(folded_of_variant[path] for path in leaves if path in folded_of_variant)
            distinct.update(folded for folded, count in together.items() if count > 1)
    # Two spellings of a common key that never share a record are one field, sent by two programs. With rare keys, that
    # may be chance.
    for folded in set(folded_of_variant.values()) - distinct:
        commonest, *others = sorted(spellings[folded], key=lambda path: (-len(columns[path]), path))
        if len(columns[commonest]) >= CONFIG.min_merged_share * rows:
            for path in others:
                columns[commonest] += columns.pop(path)
    return columns, rows


def _sample(column: list[Any]) -> list[Any]:
    return column[:: max(1, len(column) // CONFIG.sample_size)]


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
    sample = _sample(column)
    return len(column) * (1 - sum(map(is_gap, sample)) / len(sample))


def _unknown_share(column: list[Any], fields: list[Field]) -> float:
    """Estimates how often a new value will be unknown. A split by time finds ids even if their values come in runs."""
    if not fields:
        return 1.0
    if isinstance(fields[0], Vector):
        return 0.0
    cut = int(len(column) * (1 - CONFIG.newest_share))
    newest = _sample(column[cut:])
    if isinstance(fields[0], Number | RareNumber):
        return sum(as_number(value) is None and not is_gap(value) for value in newest) / len(newest)
    last = fields[-1]
    if isinstance(last, Weekday | Hour):
        return sum(read_timestamp(value) is None and not is_gap(value) for value in newest) / len(newest)
    if isinstance(last, Terms) and last.split:
        words = CONFIG.first_words
        earlier = {word for value in _sample(column[:cut]) for word in as_terms(value, split=True)[:words]}
        return sum(earlier.isdisjoint(as_terms(value, split=True)[:words]) for value in newest) / len(newest)
    if isinstance(last, Terms):
        earlier = {term for value in column[:cut] for term in as_terms(value, split=False)}
    else:
        earlier = set(_categories(column[:cut]))
    known = earlier & whole_terms(fields).keys()
    return sum(known.isdisjoint(as_terms(value, split=False)) for value in newest) / len(newest)


class _FieldBuilder:
    """Makes the fields of one path after another, and allocates their slots and tokens."""

    def __init__(self, rows: int, of_actions: bool) -> None:
        self.rows = rows
        self.of_actions = of_actions
        self.width = 0
        self.numbers = 0
        self.vocabulary = 1  # token 0 pads

    def fields(self, path: str, column: list[Any], spelling: Spelling) -> Iterator[Field]:
        sample = _sample(column)
        # An action's date counts through its age instead.
        has_timestamps = not self.of_actions and are_timestamps(path, sample, spelling)
        if length := _vector_length(sample):
            if self.width + length <= CONFIG.max_width:
                yield self._vector(path, sample, length)
        elif has_many_lists(sample):
            yield self._terms(path, column, split=_is_prose(sample))
        elif spelling.kind == "number" and _is_numeric(sample):
            yield from self._number(path, column)
        elif not has_timestamps or _values_recur(column):
            yield from self._category(path, column)
            if _is_prose(sample):
                yield self._terms(path, column, split=True)
        if has_timestamps:
            yield from self._timestamp(path, sample)

    def _timestamp(self, path: str, sample: list[Any]) -> Iterator[Field]:
        hour_width = 2 * CONFIG.hour_harmonics
        if self.width + 1 + hour_width > CONFIG.max_width:
            return
        first = self._allocate_tokens(len(WEEKDAYS))
        yield Weekday(path, {day: token for token, day in enumerate(WEEKDAYS, first)}, self.width)
        self.width += 1
        if have_clock(sample):
            yield Hour(path, self.width, CONFIG.hour_harmonics)
            self.width += hour_width

    def _number(self, path: str, column: list[Any]) -> Iterator[Field]:
        numbers = _numbers(column).clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE)
        if len(column) < CONFIG.min_slot_share * self.rows or self.numbers >= CONFIG.max_numbers:
            root_mean_square = float(np.sqrt(np.mean(numbers**2)))
            yield RareNumber(path, self._allocate_tokens(1), root_mean_square or 1.0)
            return
        knee = _knee(numbers)
        scaled = np.arcsinh(numbers / knee) if knee else numbers
        presence = self._allocate_tokens(1) if len(numbers) < self.rows else 0
        yield Number(path, self.width, float(scaled.mean()), _deviation(scaled), knee, presence)
        self.width += 1
        self.numbers += 1
        # Whole numbers may be codes, such as a shop's or a visitor's; two values need no more than the number.
        if (numbers == numbers.round()).all() and 2 < len(np.unique(numbers)) < len(numbers) / 2:
            yield from self._category(path, column)

    def _vector(self, path: str, sample: list[Any], length: int) -> Vector:
        rows = [[as_number(m) or 0.0 for m in value] for value in sample if _is_vector(value) and len(value) == length]
        matrix = np.array(rows).clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE)
        deviations = np.array([_deviation(column) for column in matrix.T])
        if deviations.max() < 10 * deviations.min():  # otherwise the members are measures in different units
            deviations = np.full(length, math.sqrt(np.mean(deviations**2)))
        self.width += length
        return Vector(path, self.width - length, matrix.mean(axis=0).tolist(), deviations.tolist())

    def _category(self, path: str, column: list[Any]) -> Iterator[Category]:
        counts = _categories(column)
        # A small catalogue may have just one action of each kind.
        min_count = 1 if len(counts) <= CONFIG.few_categories else 2
        if kept := [term for term, count in _commonest(counts) if count >= min_count]:
            first = self._allocate_tokens(len(kept))
            yield Category(path, {term: token for token, term in enumerate(kept, first)})

    def _terms(self, path: str, column: list[Any], split: bool) -> Terms:
        counts: Counter[str] = Counter()
        for value in column:
            counts.update(set(as_terms(value, split)))
        kept = _commonest(counts)
        first = self._allocate_tokens(len(kept))
        smoothed_idf = [round(1 + math.log((1 + len(column)) / (1 + count)), 4) for _, count in kept]
        return Terms(path, {term: token for token, (term, _) in enumerate(kept, first)}, first, smoothed_idf, split)

    def _allocate_tokens(self, tokens: int) -> int:
        """Returns the first of them."""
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


def _values_recur(column: list[Any]) -> bool:
    """Whether the newest values came before, as a customer's date of joining does and today's date does not."""
    cut = int(len(column) * (1 - CONFIG.newest_share))
    earlier = _categories(column[:cut])
    newest = _sample(column[cut:])
    return sum(as_category(value) in earlier for value in newest) >= CONFIG.min_recurring_share * len(newest)


def _commonest(counts: Counter[str]) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[: CONFIG.max_tokens]


def _is_numeric(sample: list[Any]) -> bool:
    filled = [value for value in sample if not is_gap(value)]
    return bool(filled) and sum(as_number(value) is not None for value in filled) >= MIN_KIND_SHARE * len(filled)


def _is_vector(value: Any) -> bool:
    return type(value) is list and all(member is None or type(member) in (float, int) for member in value)


def _vector_length(sample: list[Any]) -> int:
    """The length that these lists of numbers share; 0 where they differ, or hold what look like ids."""
    vectors = [value for value in sample if _is_vector(value)]
    if len(vectors) < MIN_KIND_SHARE * len(sample):
        return 0
    length, count = Counter(map(len, vectors)).most_common(1)[0]
    all_integers = all(member is None or member == member // 1 for value in vectors for member in value)
    return 0 if all_integers and count < MIN_KIND_SHARE * len(vectors) else length


def _is_prose(sample: list[Any]) -> bool:
    """Whether the strings are many and have several words each, unlike the names of categories."""
    distinct = {term for value in sample for term in as_terms(value, split=False)}
    spaced = [term for term in distinct if " " in term.strip() or not term.isascii()]
    words = sum(len(as_terms(term, split=True)) for term in spaced)
    return len(distinct) >= CONFIG.min_prose_texts and words > CONFIG.prose_words * len(distinct)


def _knee(numbers: NDArray[np.float64]) -> float:
    """Where a logarithmic scale should begin, or 0 where the tails are light enough for none."""
    sizes = np.abs(numbers[numbers != 0])
    if len(sizes) < 20:
        return 0.0
    knee = max(float(np.quantile(sizes, 0.05)), 1 / _MAX_MAGNITUDE)
    kurtosis = _kurtosis(numbers)
    if kurtosis <= CONFIG.heavy_kurtosis:
        return 0.0
    return knee if _kurtosis(np.arcsinh(numbers / knee)) < CONFIG.max_kurtosis_ratio * kurtosis else 0.0


def _kurtosis(numbers: NDArray[np.float64]) -> float:
    return float(np.mean(((numbers - numbers.mean()) / _deviation(numbers)) ** 4))


def _deviation(numbers: NDArray[np.float64]) -> float:
    """The standard deviation, but never so small that its square is 0."""
    deviation = float(numbers.std())
    magnitude = abs(float(numbers.mean()))
    if deviation <= 1e-12 * magnitude:  # the numbers are constant but for rounding
        deviation = magnitude or 1.0
    return max(deviation, 1 / _MAX_MAGNITUDE)

"""Parses a filter into a tree of conditions. A filter is data: nothing here or later runs it as code or as SQL.

Between the parts, a filter travels as its *text*: JSON with sorted keys. That is logged, and caches key on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import orjson

from potec.errors import InvalidInputError
from potec.filters.atoms import Atom, Kind, atoms_of
from potec.records import Eligibility, Json
from potec.wording import quoted

MAX_FILTER_BYTES = 64 * 1024
MAX_CONDITIONS = 100  # Each one costs a pass over the catalogue. A whole `$in` is one.
MAX_FIELDS = 32
MAX_NESTING = 10  # of `$and`, `$or` and `$not`
_CACHED_FILTERS = 256
_RANGES = ("$lt", "$lte", "$gt", "$gte")
_OPERATORS = "$eq, $ne, $lt, $lte, $gt, $gte, $in, $nin, $exists and $not on a field, and $and, $or and $not on filters"


class FilterError(InvalidInputError):
    """A filter is not in the language, or is beyond its limits."""


@dataclass(frozen=True, slots=True)
class OneOf:
    path: str
    atoms: tuple[Atom, ...]


@dataclass(frozen=True, slots=True)
class InRange:
    path: str
    operator: str
    bound: Atom


@dataclass(frozen=True, slots=True)
class Exists:
    path: str


@dataclass(frozen=True, slots=True)
class Not:
    condition: "Condition"


@dataclass(frozen=True, slots=True)
class AllOf:
    conditions: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class AnyOf:
    conditions: tuple["Condition", ...]


Leaf = OneOf | InRange | Exists
Condition = Leaf | Not | AllOf | AnyOf


@dataclass(frozen=True, slots=True)
class Filter:
    condition: Condition
    leaves: tuple[Leaf, ...]
    paths: frozenset[str]


def filter_text(record: Json) -> str | None:
    """The text of a filter, or None for an empty one. Raises FilterError."""
    if not record:
        return None
    content = orjson.dumps(record, option=orjson.OPT_SORT_KEYS)
    if len(content) > MAX_FILTER_BYTES:
        raise FilterError(f"is larger than {MAX_FILTER_BYTES // 1024} KiB. List ids in `candidates` or `exclude`")
    text = content.decode()
    parse(text)
    return text


def with_filter(eligibility: Eligibility | None, text: str | None) -> Eligibility | None:
    """The eligibility with a standing filter ANDed to its own, so that a log holds all that narrowed its choice."""
    if text is None:
        return eligibility
    given = eligibility or Eligibility()
    try:
        return Eligibility(given.candidates, given.exclude, _both(given.filter, text))
    except FilterError as error:
        raise FilterError(f"filter: together with the standing filter, it {error}") from None


@lru_cache(_CACHED_FILTERS)
def _both(one: str | None, other: str) -> str | None:
    if one is None or one == other:
        return other
    first, second = orjson.loads(one), orjson.loads(other)
    return filter_text(first | second if first.keys().isdisjoint(second) else {"$and": [first, second]})


@lru_cache(_CACHED_FILTERS)
def parse(text: str) -> Filter:
    condition = _filter(orjson.loads(text), 0)
    leaves = tuple(_leaves(condition))
    paths = frozenset(leaf.path for leaf in leaves)
    if len(leaves) > MAX_CONDITIONS:
        raise FilterError(f"has {len(leaves):,} conditions; the most is {MAX_CONDITIONS}. One $in can hold many values")
    if len(paths) > MAX_FIELDS:
        raise FilterError(f"names {len(paths)} fields; the most is {MAX_FIELDS}")
    return Filter(condition, leaves, paths)


def _filter(record: Json, nesting: int) -> Condition:
    return AllOf(tuple(_entry(key, value, nesting) for key, value in record.items()))


def _entry(key: str, value: Any, nesting: int) -> Condition:
    if key in ("$and", "$or"):
        if not isinstance(value, list) or not value or not all(isinstance(each, dict) and each for each in value):
            raise FilterError(f'{key} takes a list of one or more filters, such as [{{"brand": "acme"}}]')
        conditions = tuple(_filter(each, _deeper(nesting)) for each in value)
        return AllOf(conditions) if key == "$and" else AnyOf(conditions)
    if key == "$not":
        if not isinstance(value, dict) or not value:
            raise FilterError('$not takes a filter, such as {"brand": "acme"}')
        return Not(_filter(value, _deeper(nesting)))
    if key.startswith("$"):
        raise _unknown_operator(key)
    return _operators(key, value, nesting) if isinstance(value, dict) else _one_of(key, [value])


def _operators(path: str, operands: Json, nesting: int) -> Condition:
    if not operands or not all(key.startswith("$") for key in operands):
        inner = next((key for key in operands if not key.startswith("$")), "name")
        raise FilterError(
            f"{quoted(path)} is compared with an object. An operator begins with $, as in $lte, and a nested field "
            f"has a dotted path, as in {quoted(f'{path}.{inner}')}"
        )
    return AllOf(tuple(_operator(path, name, operand, nesting) for name, operand in operands.items()))


def _operator(path: str, name: str, operand: Any, nesting: int) -> Condition:
    if name in ("$eq", "$ne"):
        equals = _one_of(path, [operand])
        return equals if name == "$eq" else Not(equals)
    if name in ("$in", "$nin"):
        if not isinstance(operand, list):
            raise FilterError(f"{name} of {quoted(path)} takes a list")
        listed = _one_of(path, operand)
        return listed if name == "$in" else Not(listed)
    if name in _RANGES:
        bound = atoms_of(operand)[0]
        if bound[0] not in (Kind.NUMBER, Kind.TIME, Kind.TEXT):
            raise FilterError(f"{name} of {quoted(path)} takes a number, a time or a text")
        return InRange(path, name, bound)
    if name == "$exists":
        if operand not in (True, False):
            raise FilterError(f"$exists of {quoted(path)} takes true or false")
        return Exists(path) if operand else Not(Exists(path))
    if name == "$not":
        if not isinstance(operand, dict):
            raise FilterError(f'$not of {quoted(path)} takes operators, such as {{"$gt": 5}}. For one value, use $ne')
        return Not(_operators(path, operand, _deeper(nesting)))
    raise _unknown_operator(name)


def _one_of(path: str, values: list[Any]) -> OneOf:
    if any(isinstance(value, (list, dict)) for value in values):
        raise FilterError(
            f"{quoted(path)} is compared with a whole list or object. Use $in for any of several values, $and for all "
            "of them, and a dotted path for a nested field"
        )
    return OneOf(path, tuple(atoms_of(value)[-1] for value in values))


def _deeper(nesting: int) -> int:
    if nesting == MAX_NESTING:
        raise FilterError(f"nests $and, $or and $not more than {MAX_NESTING} deep")
    return nesting + 1


def _unknown_operator(name: str) -> FilterError:
    return FilterError(f"{quoted(name)} is not an operator here. The operators are {_OPERATORS}")


def _leaves(condition: Condition) -> Iterator[Leaf]:
    if isinstance(condition, Not):
        yield from _leaves(condition.condition)
    elif isinstance(condition, AllOf | AnyOf):
        for each in condition.conditions:
            yield from _leaves(each)
    else:
        yield condition

"""Evaluates a filter over columns, with MongoDB's semantics.

A condition on a list holds if it holds for a member. `$ne`, `$nin` and `$not` are plain negations, so they let through
a record that lacks the field.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from potec.filters.atoms import Kind
from potec.filters.columns import Atoms, Column, Columns, Records, Texts
from potec.filters.language import AllOf, AnyOf, Condition, Exists, InRange, Leaf, Not, OneOf, parse
from potec.records import Action

Mask = NDArray[np.bool_]
_COMPARISONS = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
_MAX_TABLE_LENGTH = 1 << 22
_MAX_SEPARATE_VALUES = 8  # Up to here, a comparison for each value of an `$in` is quicker than a look-up.


def matches(text: str, columns: Columns, records: Records | None = None) -> Mask:
    """Which of those records the filter lets through, by default of all."""
    return _evaluate(parse(text).condition, columns, records)


def matching_actions(text: str, actions: Sequence[Action]) -> list[Action]:
    """Those that the filter lets through, by the features that they bring."""
    columns = Columns.of((action.features for action in actions), parse(text).paths)
    return [action for action, passes in zip(actions, matches(text, columns).tolist(), strict=True) if passes]


def _evaluate(condition: Condition, columns: Columns, records: Records | None) -> Mask:
    if isinstance(condition, Not):
        return ~_evaluate(condition.condition, columns, records)
    if isinstance(condition, AllOf | AnyOf):
        masks = (_evaluate(each, columns, records) for each in condition.conditions)
        mask: Mask = reduce(operator.iand if isinstance(condition, AllOf) else operator.ior, masks)
        return mask
    if condition.path in columns.by_path:
        return _on_column(condition, columns.by_path[condition.path], records)
    matches_missing = isinstance(condition, OneOf) and any(kind == Kind.NULL for kind, _ in condition.atoms)
    return np.full(columns.length if records is None else len(records), matches_missing)


def _on_column(leaf: Leaf, column: Column, records: Records | None) -> Mask:
    mask = _on_atoms(leaf, column.first, column.texts, records)
    if not len(column.owners):
        return mask
    members, owners = None, column.owners.values
    if records is not None:
        members, counts = column.further_of(records)
        owners = np.repeat(np.arange(len(records), dtype=np.int32), counts)
    mask[owners.take(_on_atoms(leaf, column.further, column.texts, members).nonzero()[0])] = True
    return mask


def _on_atoms(leaf: Leaf, atoms: Atoms, texts: Texts, chosen: Records | None) -> Mask:
    kinds, values = atoms.kinds.values, atoms.values.values
    if chosen is not None:
        kinds, values = kinds[chosen], values[chosen]
    # Each kind is compared as a plain number, since numpy would widen the whole array for a member of an enum.
    mask: Mask
    if isinstance(leaf, Exists):
        mask = kinds != Kind.MISSING.value
    elif isinstance(leaf, InRange):
        mask = _in_range(leaf, kinds == leaf.bound[0].value, values, texts)
    else:
        mask = np.zeros(len(kinds), bool)
        for kind in {kind for kind, _ in leaf.atoms}:
            mask |= (
                kinds <= kind.value if kind == Kind.NULL else (kinds == kind.value) & _among(leaf, kind, values, texts)
            )
    return mask


def _in_range(leaf: InRange, is_of_kind: Mask, values: NDArray[np.float64], texts: Texts) -> Mask:
    compare = _COMPARISONS[leaf.operator]
    kind, bound = leaf.bound
    if kind != Kind.TEXT:
        is_of_kind &= compare(values, bound)
        return is_of_kind
    codes = values[is_of_kind].astype(np.int64)
    present = np.bincount(codes).nonzero()[0]
    by_code = np.zeros(codes.max(initial=0) + 1, bool)
    by_code[present] = [compare(texts.by_code[code], bound) for code in present.tolist()]
    is_of_kind[is_of_kind.nonzero()[0]] = by_code[codes]
    return is_of_kind


def _among(leaf: OneOf, kind: Kind, values: NDArray[np.float64], texts: Texts) -> Mask:
    operands = [value for each, value in leaf.atoms if each == kind]
    wanted = [texts.code_of.get(value, -1) if isinstance(value, str) else value for value in operands]
    mask: Mask
    if len(wanted) <= _MAX_SEPARATE_VALUES:
        mask = reduce(operator.ior, (values == value for value in wanted))
    elif all(float(value).is_integer() and -1 <= value < _MAX_TABLE_LENGTH for value in wanted):
        # Codes and most ids are small whole numbers, for which a look-up table is quicker than a search.
        table = np.zeros(int(max(wanted)) + 2, bool)
        table[np.array(wanted, np.int64) + 1] = True
        with np.errstate(invalid="ignore"):  # A value that is too large for the cast fails the comparison below.
            whole = values.astype(np.int64)
        mask = (whole == values) & (whole >= -1) & (whole <= max(wanted))
        whole += 1
        mask &= table.take(whole, mode="clip")
    else:
        ordered = np.sort(wanted)
        mask = ordered.take(ordered.searchsorted(values), mode="clip") == values
    return mask

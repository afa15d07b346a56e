"""Decides whether the positions of logs count from 0 or from 1. Once stored, they count from 1.

One file may well lack a 0, so the base is decided for all the files of an import, and remembered for later files
with the same columns.
"""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

from potec.checking import FieldError, check_number
from potec.store import imports
from potec.store.database import Database
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.report import ReadReport

MAX_NAMED_IMPORTS = 10  # in one message


def is_zero(position: Any) -> bool:
    if type(position) is int:
        return position == 0
    try:
        return position is not None and check_number(position, "position") == 0
    except FieldError:
        return False


def layout_of(report: ReadReport) -> str | None:
    """A digest of the columns' names. None for an export or Vowpal Wabbit's logs, whose base is not remembered."""
    if not report.columns or "propensity_source" in report.columns:
        return None
    columns = sorted(map(names.key, report.columns))
    return hashlib.sha256(repr(columns).encode()).hexdigest()[:16]


def decide_bases(
    db: Database, has_zero: Mapping[str | None, bool], given: int | None, tell: Callable[[str], None]
) -> dict[str | None, int]:
    """The base for each layout that has positions. `has_zero` says whether one of its rows has the position 0."""
    if given is not None:
        return dict.fromkeys(has_zero, given)
    any_zero = any(zero for layout, zero in has_zero.items() if layout is not None)
    bases: dict[str | None, int] = {}
    for layout, zero in has_zero.items():
        if layout is not None:
            bases[layout] = _base_of_layout(imports.earlier_position_bases(db, layout), zero, any_zero, tell)
        elif zero:
            bases[layout] = 0
            tell(_explanation(0, "a row has the position 0"))
        else:
            bases[layout] = 1
    return bases


def _base_of_layout(
    earlier: list[imports.PositionBase], own_zero: bool, any_zero: bool, tell: Callable[[str], None]
) -> int:
    if earlier and not own_zero:
        base, reason = earlier[0].base, f"they did in import {earlier[0].import_key}, which had the same columns"
    elif any_zero:
        base, reason = 0, "a row has the position 0"
    else:
        base, reason = 1, "no row has the position 0"
    tell(_explanation(base, reason))
    if earlier and earlier[0].base != base:
        others = [str(entry.import_key) for entry in earlier if entry.base != base]
        tell(
            f"Warning: earlier imports with the same columns ({', '.join(others[:MAX_NAMED_IMPORTS])}) took positions "
            "to count from 1. If they had the same source, their positions are too low by 1: undo each with "
            "`potec import undo NUMBER`, and import it again with --position-base 0."
        )
    return base


def _explanation(base: int, reason: str) -> str:
    stored = ", and are stored from 1" if base == 0 else ""
    return f"Positions count from {base} in the input, since {reason}{stored}. --position-base changes that."

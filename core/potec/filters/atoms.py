"""How a filter reads one plain JSON value. Features and operands are read alike, so "9.5" equals 9.5 on either side."""

from contextlib import suppress
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any

from potec.features.dates import is_iso
from potec.features.values import as_number

MAX_EXACT_INTEGER = 2**53  # From here on, a double no longer tells whole numbers apart.
_TRUTHS = {"true": 1.0, "false": 0.0}


class Kind(IntEnum):
    """Only values of one kind compare, which MongoDB calls type bracketing."""

    MISSING = 0
    NULL = 1
    TRUTH = 2
    NUMBER = 3
    TIME = 4  # Its value is in seconds since 1970.
    TEXT = 5
    CONTAINER = 6  # An object or an empty list exists, and equals nothing.


Atom = tuple[Kind, float | str]


def atoms_of(value: Any) -> tuple[Atom, ...]:
    """The first is for ordering, and the last for equality. They differ for a long whole number, such as an id."""
    if value is None:
        return ((Kind.NULL, 0.0),)
    if isinstance(value, bool):
        return ((Kind.TRUTH, float(value)),)
    if (number := as_number(value)) is not None:
        if abs(number) < MAX_EXACT_INTEGER:
            return ((Kind.NUMBER, number),)
        digits = value.strip() if isinstance(value, str) else str(int(value))
        return (Kind.NUMBER, number), (Kind.TEXT, digits)
    if not isinstance(value, str):
        return ((Kind.CONTAINER, 0.0),)
    if len(value) <= len("false") and (truth := _TRUTHS.get(value.lower())) is not None:
        return ((Kind.TRUTH, truth),)
    if is_iso(value):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(value)
            return ((Kind.TIME, (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()),)
    return ((Kind.TEXT, value),)

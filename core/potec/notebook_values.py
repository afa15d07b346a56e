"""The values of a notebook (NumPy's, pandas', dates, sets) as JSON values, the same way in fitting and in deciding."""

from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import orjson

from potec.errors import InvalidInputError

_OPTIONS = orjson.OPT_NON_STR_KEYS | orjson.OPT_PASSTHROUGH_DATETIME
_MISSING_TYPES = ("NAType", "NaTType")  # these are matched by name, since pandas is no dependency


def as_json(value: Any) -> Any:
    """NaN and the infinities become null, which is a missing value."""
    try:
        return orjson.loads(orjson.dumps(value, default=_serialisable, option=_OPTIONS))
    except TypeError as error:
        raise InvalidInputError(f"A value cannot be read as JSON ({error}). Make it a number, text or list.") from None


def _serialisable(value: Any) -> Any:
    if type(value).__name__ in _MISSING_TYPES:
        return None
    if isinstance(value, (date, time)):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, (Decimal, float)):
        return float(value)
    if isinstance(value, (set, frozenset)):
        return sorted(value, key=str)
    if isinstance(value, tuple):
        return value._asdict() if hasattr(value, "_asdict") else list(value)
    if hasattr(value, "items"):
        return dict(value.items())
    return value.tolist()

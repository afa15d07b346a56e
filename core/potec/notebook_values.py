"""The values of a notebook (NumPy's, pandas', dates, sets) as JSON values, the same way in fitting and in deciding."""

from collections.abc import Iterable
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


def table_of(frame: Any) -> tuple[list[str], Iterable[Any]] | None:
    """The columns' names and the rows of a data frame of pandas, Polars or Arrow. None for anything else."""
    if hasattr(frame, "itertuples"):
        # Without columns, pandas gives no tuples, though the frame has rows.
        rows = frame.itertuples(index=False, name=None) if len(frame.columns) else [()] * len(frame)
        return list(map(str, frame.columns)), rows
    if hasattr(frame, "iter_rows"):
        return frame.columns, frame.iter_rows()
    if hasattr(frame, "to_batches"):
        return frame.column_names, (list(row.values()) for batch in frame.to_batches() for row in batch.to_pylist())
    return None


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

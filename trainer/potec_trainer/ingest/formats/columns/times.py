"""Times that are written as numbers."""

from datetime import UTC, datetime, timedelta

from potec.features.dates import is_compact, parse_time
from potec.features.dates import is_iso as is_iso

SHEET_DAYS = (25_569, 73_051)  # how a spreadsheet counts the days from 1970 to 2100
_SHEET_EPOCH = datetime(1899, 12, 30)
_MIN_SECONDS = 1e8  # 1973; a smaller number is more likely a duration or an hour


def is_time_number(number: float) -> bool:
    return number >= _MIN_SECONDS or SHEET_DAYS[0] <= number < SHEET_DAYS[1] or _is_compact(number)


def _is_compact(number: float) -> bool:
    return type(number) is int and is_compact(str(number))


def time_of_number(number: float) -> datetime:
    """A spreadsheet's day number, digits such as 20240131, or seconds (or ms, µs, ns) since 1970."""
    if _is_compact(number):
        return parse_time(str(number), None)
    if SHEET_DAYS[0] <= number < SHEET_DAYS[1]:
        return _SHEET_EPOCH + timedelta(milliseconds=round(number * 86_400_000))
    for per_second in (1, 10**3, 10**6, 10**9):
        if 0 <= number < 1e11 * per_second:
            return datetime.fromtimestamp(number / per_second, UTC)
    raise ValueError("not a time")

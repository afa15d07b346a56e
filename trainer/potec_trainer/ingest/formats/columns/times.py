"""Reads a cell as a time: a typed one, a text, or one of the ways to write a time as a number."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from potec.errors import InvalidInputError
from potec.features import dates, numerals
from potec.features.dates import DateOrder
from potec.features.values import tidy
from potec_trainer.ingest.formats.columns.cells import json_value
from potec_trainer.ingest.formats.report import ReadReport

_SHEET_EPOCH = datetime(1899, 12, 30)  # Spreadsheets count days from here.
_MIN_SHEET_DAY = 25_569  # 1970
_MAX_SHEET_DAY = 73_051  # 2100
_MIN_UNIX_SECONDS = 1e8  # 1973. A smaller number is more likely a duration or an hour.
_MAX_UNIX_SECONDS = 1e11  # A larger number counts a finer unit.
_UNIX_SECONDS_DIGITS = 10  # from 2001 to 2286


def time_zone(name: str | None) -> tzinfo:
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise InvalidInputError(f"--timezone {name!r} is not known; use a name such as Europe/Paris") from None


def is_time(value: Any) -> bool:
    try:
        number = _as_number(value)
        if number is not None:
            return number >= _MIN_UNIX_SECONDS or _MIN_SHEET_DAY <= number < _MAX_SHEET_DAY or _is_compact(number)
        return isinstance(value, datetime) or bool(dates.parse_time(tidy(str(value)), None))
    except dates.AmbiguousDateError:
        return True
    except (ValueError, OverflowError):
        return False


def parse_cell(value: Any, order: DateOrder | None, report: ReadReport) -> datetime:
    """A number is digits such as 20240131, a spreadsheet's day, or seconds (or ms, µs, ns) since 1970."""
    if isinstance(value, datetime):
        return value
    if type(value) is str and len(value) == _UNIX_SECONDS_DIGITS and value.isascii() and value.isdigit():
        return datetime.fromtimestamp(int(value), UTC)  # It is the usual time of an event, and so gets a quick way.
    number = _as_number(value)
    if number is None:
        return dates.parse_time(tidy(str(value)), order)
    if _is_compact(number):
        return dates.parse_time(str(number), None)
    if _MIN_SHEET_DAY <= number < _MAX_SHEET_DAY:
        report.note("times read as a spreadsheet's day numbers, counted from 1900")
        return _SHEET_EPOCH + timedelta(milliseconds=round(number * 86_400_000))
    for per_second in (1, 10**3, 10**6, 10**9):
        if 0 <= number < _MAX_UNIX_SECONDS * per_second:
            return datetime.fromtimestamp(number / per_second, UTC)
    raise ValueError("not a time")


def _as_number(value: Any) -> numerals.Number | None:
    if type(value) is str:
        text = tidy(value)
        starts_as_iso = text[4:5] == "-"
        return None if starts_as_iso else numerals.parse_plain(text.replace(",", "."))
    number = json_value(value)
    return number if type(number) in (int, float) else None


def _is_compact(number: float) -> bool:
    return type(number) is int and dates.is_compact(str(number))

"""Dates and times as people and spreadsheets spell them."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
_MAX_LENGTH = 100
# The names are English, German, French and Spanish.
_MONTH_NAMES = (
    "january januar janvier enero jän",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
# Abbreviations with several meanings, such as CST, IST and BST, are left out.
_ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **{"west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "sgt": 8, "hkt": 8, "jst": 9, "kst": 9},
    **{"aest": 10, "aedt": 11, "edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[T_ ]?([0-2]\d[0-5]\d[0-5]\d(?:Z|[-+]\d{4})?))?", re.ASCII)
_DATE_LIKE = re.compile(r"(?=.*\d{4})(?=.*[-/. 年])")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# Its groups are the hour, minute, second, fraction, a.m. or p.m., a zone's name, and an offset's three parts.
_CLOCK = re.compile(
    r"(?:[ t_:]|, | at )(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\.?)?"
    r"(?: ?([a-z]{1,4})\b|(?: ?(?:utc|gmt))(?=[-+]))?(?: ?([-+])(\d\d?):?(\d\d)?)?"
    r"(?: ?\([^)]*\)|\[[^\]]*\]| [a-z]{3,4}$)?"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")


class AmbiguousDateError(ValueError):
    """Either of two numbers could be the month."""


def is_iso(text: str) -> bool:
    return _ISO.fullmatch(text) is not None


def is_compact(text: str) -> bool:
    """Whether it is written as 20240131 or 20240131T093000."""
    return _COMPACT.fullmatch(text) is not None


def may_be_date(text: str) -> bool:
    """Whether it has a year in full and a separator. A feature such as 1.2.10 is not taken for a date."""
    return _DATE_LIKE.match(text[:_MAX_LENGTH]) is not None


def iso_spelling(text: str, order: DateOrder | None) -> str:
    """The canonical spelling that a date has as a feature. Raises ValueError or OverflowError if it is no date."""
    spelled = text.replace(" ", "T") if is_iso(text) else parse_time(text, order).isoformat()
    return spelled.removesuffix("T00:00:00")


def parse_time(text: str, order: DateOrder | None) -> datetime:
    """A date with an optional time of day and zone. Raises ValueError for anything else."""
    if is_iso(text):
        return datetime.fromisoformat(text)
    if compact := _COMPACT.fullmatch(text):
        return datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}")
    if len(text) > _MAX_LENGTH:
        raise ValueError("too long for a time")
    text = _WEEKDAY.sub("", " ".join(text.casefold().split()))
    if not (clock := _CLOCK.search(text)):
        return _date(text, order)
    hour, minute, second, fraction, meridiem, *zone = clock.groups("")
    if meridiem and not 1 <= int(hour) <= 12:
        raise ValueError("not an hour of a half day")
    without_clock = text[: clock.start()] + text[clock.end() :]
    return _date(without_clock.rstrip(","), order).replace(
        hour=int(hour) % 12 + 12 * (meridiem == "p") if meridiem else int(hour),
        minute=int(minute),
        second=int(second or 0),
        microsecond=int(fraction[:6].ljust(6, "0")),
        tzinfo=_zone(*zone),
    )


def _zone(name: str, sign: str, hours: str, minutes: str) -> tzinfo | None:
    if sign:
        return timezone((-1 if sign == "-" else 1) * timedelta(hours=int(hours), minutes=int(minutes or 0)))
    if name and name not in _ZONE_HOURS:
        raise ValueError("not a known zone")
    return timezone(timedelta(hours=_ZONE_HOURS[name])) if name else None


def _date(text: str, order: DateOrder | None) -> datetime:
    if parts := _EAST_ASIAN.fullmatch(text):
        return datetime(int(parts[1]), int(parts[2]), int(parts[3]))
    if not (parts := _NUMERIC.fullmatch(text)):
        return _worded_date(text)
    first, separator, second, third = parts.groups()
    if len(first) == 4 or (order == "ymd" and len(third) < 4):
        return datetime(_year(first), int(second), int(third))
    if order is None or order == "ymd":
        both_could_be_months = 0 < int(first) <= 12 and 0 < int(second) <= 12
        if both_could_be_months and int(first) != int(second) and separator != ".":  # with dots, the day is first
            raise AmbiguousDateError
        order = "mdy" if int(second) > 12 else "dmy"
    day, month = (first, second) if order == "dmy" else (second, first)
    return datetime(_year(third), int(month), int(day))


def _worded_date(text: str) -> datetime:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b", " ", text)
    words = re.findall(r"[^\W\d]+", text)
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) != 2:
        raise ValueError("not a date")
    # The word may be the start of a name. Unpacking raises ValueError unless it fits exactly one month.
    (month,) = (n for n, names in enumerate(_MONTH_NAMES, 1) if f" {words[0]}" in f" {names}")
    year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
    return datetime(_year(year), month, int(day[:3]))


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError("not a year")
    return int(digits) if len(digits) == 4 else 1970 + (int(digits) - 70) % 100


def date_order(texts: Iterable[str]) -> DateOrder | None:
    """The order that these dates show, by a number too large for a month."""
    orders: set[DateOrder] = set()
    for text in texts:
        if parts := re.match(r"(\d\d?)([-/.])(\d\d?)\2(?:\d\d|\d{4})\b", text):
            first, second = int(parts[1]), int(parts[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                orders.add("dmy" if first > 12 else "mdy")
    return orders.pop() if len(orders) == 1 else None

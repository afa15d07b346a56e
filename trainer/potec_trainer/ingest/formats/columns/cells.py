"""Chooses, from a column's first values, how each of its cells is read. A reader gives None for a gap."""

import ast
import decimal
import math
import re
import reprlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import orjson

from potec.checking import MAX_DEPTH, FieldError
from potec.errors import InvalidInputError
from potec.features import dates, numerals
from potec.features.values import GAPS as GAPS
from potec.features.values import PADDING
from potec.features.values import tidy as tidy
from potec_trainer.ingest.formats.columns import times
from potec_trainer.ingest.formats.rows import DateOrder, Decimal, ReadOptions, ReadReport

Reader = Callable[[Any], Any]
_TRUTHS = {"true": True, "false": False}
_POSTGRES_TRUTHS = {"t": True, "f": False}
_OUTCOMES = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"), 1),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "nein", "non"), 0),
}


def plain(value: Any, depth: int = 0) -> Any:
    """A typed cell as a JSON value. NaN is how tables mark a missing number."""
    if value is None or type(value) in (str, int, bool) or depth > MAX_DEPTH:
        return value
    if isinstance(value, decimal.Decimal):
        value = int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    if isinstance(value, (int, float)):
        return value if isinstance(value, int) or math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, (list, tuple)):
        return [plain(member, depth + 1) for member in value]
    if isinstance(value, dict):
        return {str(key): plain(inner, depth + 1) for key, inner in value.items()}
    if isinstance(value, (date, time)):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, (bytes, memoryview)):
        text = bytes(value).decode(errors="surrogateescape")
        return text if text.isprintable() else value.hex()
    return str(value)


def structure(text: str) -> Any:
    """The list or object in a cell, written as JSON or as Python prints it; otherwise None."""
    if not text.startswith(("[", "{")):
        return None
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    if re.fullmatch(r"\[[-+.\deE\s]+\]", text):  # NumPy prints no commas
        text = f"[{','.join(text[1:-1].split())}]"
    try:
        with warnings.catch_warnings(action="ignore"):
            value = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    return plain(value) if isinstance(value, (list, dict)) else None


def texts_of(values: Sequence[Any]) -> list[str]:
    """The different texts among some cells, gaps aside."""
    texts = map(tidy, dict.fromkeys(value for value in values if type(value) is str))
    return [text for text in texts if text.casefold() not in GAPS]


def mostly(test: Callable[[Any], object], values: Sequence[Any]) -> bool:
    return sum(bool(test(value)) for value in values) > len(values) / 2


def is_number(text: str) -> bool:
    return numerals.readings(text) != (None, None)


def _zone(name: str | None) -> tzinfo:
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise InvalidInputError(f"--timezone {name!r} is not known; use a name such as Europe/Paris") from None


@dataclass(slots=True)
class Spelling:
    """How one table writes numbers and dates, and the readers that follow from it."""

    options: ReadOptions
    report: ReadReport
    delimiter: str = ""
    mark: Decimal | None = None
    order: DateOrder | None = None

    def learn(self, columns: Sequence[Sequence[Any]]) -> None:
        texts = [texts_of(values) for values in columns]
        marks = [numerals.decimal_mark(column) for column in texts if mostly(is_number, column)]
        points, commas = marks.count("point"), marks.count("comma")
        self.mark = self.options.decimal or ("point" if points > commas else "comma" if commas > points else None)
        self.order = self.options.date_order or dates.date_order(text for column in texts for text in column)

    def amount(self, field: str, values: Sequence[Any]) -> Reader:
        """For a field that must be a number."""
        texts = texts_of(values)
        number_of = self._number_reader(field, self._mark_of(texts))
        if len(signs := numerals.currencies(texts)) > 1:
            raise InvalidInputError(f"its {field} mixes currencies ({', '.join(sorted(signs))}); convert them to one")

        def read(value: Any) -> Any:
            if type(value) is not str:
                return float(value) if isinstance(value, (float, decimal.Decimal)) else plain(value)
            if (number := number_of(text := tidy(value))) is not None:
                return number
            if field == "reward" and text.casefold() in _OUTCOMES:
                return _OUTCOMES[text.casefold()]
            if not text:
                return None
            hint = "; the column's other numbers have the other decimal mark" if is_number(text) else ""
            raise FieldError(field, f"must be a finite number, not {reprlib.repr(text)}{hint}")

        return read

    def is_time(self, value: Any) -> bool:
        try:
            number = self._time_number(value)
            return times.is_time_number(number) if number is not None else bool(self._moment(value, None))
        except dates.AmbiguousDateError:
            return True
        except (ValueError, OverflowError):
            return False

    def time(self, field: str, values: Sequence[Any]) -> Reader:
        zone = _zone(self.options.timezone)
        order = self.options.date_order or dates.date_order(texts_of(values)) or self.order

        def read(value: Any) -> str | None:
            if value is None or (type(value) is str and tidy(value).casefold() in GAPS):
                return None
            try:
                moment = self._moment(value, order)
                if moment.tzinfo is None:
                    self.report.note(f"times without a zone read as {zone}; --timezone changes that")
                    moment = moment.replace(tzinfo=zone)
                return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
            except dates.AmbiguousDateError:
                cause = "may have the day or the month first; pass --date-order dmy or --date-order mdy"
            except (ValueError, OverflowError):
                cause = "is not a time in a known spelling and zone, such as 2026-01-31 09:30:00+01:00"
            raise FieldError(field, f"{reprlib.repr(value)} {cause}")

        return read

    def feature(self, column: str, values: Sequence[Any]) -> Reader:
        """For a column without a role, in a table that has no types of its own."""
        texts = texts_of(values)
        typed = [value for value in values if value is not None and type(value) is not str]
        if texts and mostly(structure, texts):
            return _of_text(lambda text: text if (value := structure(text)) is None else value)
        if not texts and not typed:
            return self._unseen_reader(column)
        if all(text.casefold() in _TRUTHS for text in texts) and set(map(type, typed)) <= {bool}:
            return _of_text(lambda text: _TRUTHS.get(text.casefold(), text))
        if set(texts) == set(_POSTGRES_TRUTHS) and not typed:  # with both, since "f" alone may be beside a later "m"
            return _of_text(lambda text: _POSTGRES_TRUTHS.get(text, text))
        if texts and all(map(self._is_date, texts)):
            return _of_text(self._date_reader(column, texts))
        numeric = mostly(lambda value: type(value) is not str or is_number(value), [*texts, *typed])
        mark = self._mark_of(texts) if numeric else None
        # Between commas, in a table of decimal points, "3,14" is a list.
        listed = mark == "comma" and self.mark != "comma" and self.delimiter == ","
        if not numeric or listed or any(map(numerals.is_code, texts)) or len(numerals.currencies(texts)) > 1:
            return as_text
        return _of_text(self._number_or_text(column, mark))

    def _unseen_reader(self, column: str) -> Reader:
        """Where the first rows hold no value, each later cell speaks for itself."""
        read = self._number_or_text(column, self.mark)
        return lambda value: read(text) if type(text := as_text(value)) is str else text

    def _number_or_text(self, column: str, mark: Decimal | None) -> Callable[[str], Any]:
        number_of = self._number_reader(column, mark)
        return lambda text: text if numerals.is_code(text) or (number := number_of(text)) is None else number

    def _mark_of(self, texts: list[str]) -> Decimal | None:
        return self.options.decimal or numerals.decimal_mark(texts) or self.mark

    def _number_reader(self, field: str, mark: Decimal | None) -> Callable[[str], numerals.Number | None]:
        if mark == "comma":
            self.report.note("numbers read with a decimal comma; --decimal changes that")

        def read(text: str) -> numerals.Number | None:
            if mark != "comma" and (number := numerals.parse_plain(text)) is not None and (mark or type(number) is int):
                return number
            point, comma = numerals.readings(text)
            if mark:
                return point if mark == "point" else comma
            if point is None or comma is None or point == comma or ("." in text and self.delimiter != ";"):
                return comma if point is None else point
            raise FieldError(field, f"{text!r} may be {point} or {comma}; pass --decimal point or --decimal comma")

        return read

    def _time_number(self, value: Any) -> numerals.Number | None:
        if type(value) is str:
            text = tidy(value)
            return numerals.parse_plain(text.replace(",", ".")) if text[4:5] != "-" else None
        return number if type(number := plain(value)) in (int, float) else None

    def _moment(self, value: Any, order: DateOrder | None) -> datetime:
        if isinstance(value, datetime):
            return value
        if (number := self._time_number(value)) is None:
            return dates.parse_time(tidy(str(value)), order)
        moment = times.time_of_number(number)
        if number < times.SHEET_DAYS[1] and moment.tzinfo is None:
            self.report.note("times read as a spreadsheet's day numbers, counted from 1900")
        return moment

    def _is_date(self, text: str) -> bool:
        return dates.may_be_date(text) and not is_number(text) and self.is_time(text)

    def _date_reader(self, column: str, texts: list[str]) -> Callable[[str], Any]:
        order = self.options.date_order or dates.date_order(texts) or self.order

        def read(text: str) -> Any:
            try:
                return dates.iso_spelling(text, order)
            except dates.AmbiguousDateError:
                self.report.note(f"{column!r} has dates of unknown order, kept as text; see --date-order")
            except (ValueError, OverflowError):
                pass
            return text

        return read


def _of_text(read: Callable[[str], Any]) -> Reader:
    def read_cell(value: Any) -> Any:
        if type(value) is not str:
            return plain(value)
        return None if (text := tidy(value)).casefold() in GAPS else read(text)

    return read_cell


def as_text(value: Any) -> Any:
    return (tidy(value) or None) if type(value) is str else plain(value)


def as_typed(values: Sequence[Any]) -> Reader:
    """For a column without a role whose types are trusted. Some databases can keep JSON only as text."""
    if (texts := texts_of(values)) and mostly(structure, texts):
        return lambda value: plain(value) if type(value) is not str or (inner := structure(value)) is None else inner
    return plain


def as_object(field: str) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not str:
            return plain(value)
        if (text := value.strip(PADDING)).casefold() in GAPS:
            return None
        if type(found := structure(text)) is not dict:
            raise FieldError(field, f"must be a JSON object, not {reprlib.repr(text)}")
        return found

    return read


def as_ids(value: Any) -> Any:
    """A list of actions: JSON, a database's {a,b}, or ids between bars, semicolons or commas."""
    if type(value) is not str:
        return [found] if type(found := plain(value)) in (int, float) else found
    if (found := structure(text := value.strip(PADDING))) is not None:
        return found or []
    separator = next((mark for mark in "|;" if mark in text), ",")
    return [tidy(member).strip("\"'") for member in text.strip("[]{}").split(separator)] if text else None

"""Infers how a table writes numbers and dates, and chooses a reader for each column from its first values."""

import decimal
import reprlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from itertools import chain
from typing import Any

from potec.checking import FieldError
from potec.errors import InvalidInputError
from potec.features import dates, numerals
from potec.features.dates import DateOrder
from potec.features.numerals import DecimalMark
from potec.features.values import GAPS, tidy
from potec_trainer.ingest.formats.columns import cells, times
from potec_trainer.ingest.formats.columns.cells import CellReader
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.report import ReadReport

_BOOLEANS = {"true": True, "false": False}
_POSTGRES_BOOLEANS = {"t": True, "f": False}
_REWARD_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"), 1),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "falso", "nein", "non"), 0),
}


@dataclass(slots=True)
class Locale:
    """A table's decimal mark and order of dates. A flag overrules both, and so does a column's own evidence."""

    options: ReadOptions
    report: ReadReport
    delimiter: str = ""
    decimal_mark: DecimalMark | None = None
    date_order: DateOrder | None = None

    def infer(self, columns: Iterable[Sequence[Any]]) -> None:
        """The decimal mark is the one that more of the numeric columns show."""
        texts = [cells.distinct_texts(values) for values in columns]
        votes = Counter(numerals.decimal_mark(column) for column in texts if cells.mostly(cells.is_number, column))
        if self.options.decimal:
            self.decimal_mark = self.options.decimal
        elif votes["point"] != votes["comma"]:
            self.decimal_mark = "point" if votes["point"] > votes["comma"] else "comma"
        self.date_order = self.options.date_order or dates.date_order(chain.from_iterable(texts))

    def number_reader(self, field: str, values: Sequence[Any]) -> CellReader:
        """Reads a field that must be a number."""
        texts = cells.distinct_texts(values)
        parse = self._number_parser(field, self._decimal_mark_of(texts))
        currencies = sorted(numerals.currencies(texts))
        if len(currencies) > 1:
            raise InvalidInputError(f"its {field} mixes currencies ({', '.join(currencies)}); convert them to one")

        def read(value: Any) -> Any:
            if type(value) is not str:
                return float(value) if isinstance(value, (float, decimal.Decimal)) else cells.json_value(value)
            text = tidy(value)
            number = parse(text)
            if number is not None or not text:
                return number
            if field in ("reward", "rating") and text.casefold() in _REWARD_WORDS:
                return _REWARD_WORDS[text.casefold()]
            hint = "; the column's other numbers have the other decimal mark" if cells.is_number(text) else ""
            raise FieldError(field, f"must be a finite number, not {reprlib.repr(text)}{hint}")

        return read

    def time_reader(self, field: str, values: Sequence[Any]) -> CellReader:
        """Reads a field that must be a time, and gives it as ISO 8601 in UTC."""
        zone = times.time_zone(self.options.timezone)
        order = self._date_order_of(cells.distinct_texts(values))

        def read(value: Any) -> str | None:
            if value is None or (type(value) is str and tidy(value).casefold() in GAPS):
                return None
            try:
                moment = times.parse_cell(value, order, self.report)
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

    def feature_reader(self, column: str, values: Sequence[Any]) -> CellReader:
        """Reads a feature of a table without types. A cell that does not fit the column's inferred type stays text."""
        texts = cells.distinct_texts(values)
        typed = [value for value in values if value is not None and type(value) is not str]
        if not texts and not typed:
            return self._empty_column_reader(column)
        if cells.mostly(cells.parse_structure, texts):
            return _cell_reader(cells.structure_or_text)
        if all(text.casefold() in _BOOLEANS for text in texts) and all(type(value) is bool for value in typed):
            return _cell_reader(lambda text: _BOOLEANS.get(text.casefold(), text))
        # Both letters must be there, since "f" alone may be followed by a later "m".
        if set(texts) == set(_POSTGRES_BOOLEANS) and not typed:
            return _cell_reader(lambda text: _POSTGRES_BOOLEANS.get(text, text))
        if texts and all(
            dates.may_be_date(text) and not cells.is_number(text) and times.is_time(text) for text in texts
        ):
            return _cell_reader(partial(self._date_or_text, column, self._date_order_of(texts)))
        if not cells.mostly(lambda value: type(value) is not str or cells.is_number(value), [*texts, *typed]):
            return cells.read_text
        mark = self._decimal_mark_of(texts)
        # In a comma-separated table whose other columns have no decimal commas, "3,14" is a list.
        holds_lists = mark == "comma" and self.decimal_mark != "comma" and self.delimiter == ","
        if holds_lists or any(map(numerals.is_code, texts)) or len(numerals.currencies(texts)) > 1:
            return cells.read_text
        return _cell_reader(self._number_or_text(column, mark))

    def _decimal_mark_of(self, texts: list[str]) -> DecimalMark | None:
        return self.options.decimal or numerals.decimal_mark(texts) or self.decimal_mark

    def _date_order_of(self, texts: list[str]) -> DateOrder | None:
        return self.options.date_order or dates.date_order(texts) or self.date_order

    def _empty_column_reader(self, column: str) -> CellReader:
        """Where the first rows hold no value, each later cell is a number if it reads as one."""
        parse = self._number_or_text(column, self.decimal_mark)

        def read(value: Any) -> Any:
            text = cells.read_text(value)
            return parse(text) if type(text) is str else text

        return read

    def _number_or_text(self, column: str, mark: DecimalMark | None) -> Callable[[str], Any]:
        parse = self._number_parser(column, mark)

        def read(text: str) -> Any:
            number = None if numerals.is_code(text) else parse(text)
            return text if number is None else number

        return read

    def _number_parser(self, field: str, mark: DecimalMark | None) -> Callable[[str], numerals.Number | None]:
        """Without a known mark, a text such as "1,234" is an error, as it has two readings."""
        if mark == "comma":
            self.report.note("numbers read with a decimal comma; --decimal changes that")

        def parse(text: str) -> numerals.Number | None:
            if mark != "comma":  # Most numbers are written as a program writes them, which is quick to check.
                number = numerals.parse_plain(text)
                if number is not None and (mark or type(number) is int):
                    return number
            point, comma = numerals.readings(text)
            if mark:
                return point if mark == "point" else comma
            if point is None:
                return comma
            # Semicolons between the cells are a sign of a locale in which a point may group thousands.
            if comma is None or point == comma or ("." in text and self.delimiter != ";"):
                return point
            raise FieldError(field, f"{text!r} may be {point} or {comma}; pass --decimal point or --decimal comma")

        return parse

    def _date_or_text(self, column: str, order: DateOrder | None, text: str) -> str:
        try:
            return dates.iso_spelling(text, order)
        except dates.AmbiguousDateError:
            self.report.note(f"{column!r} has dates of unknown order, kept as text; see --date-order")
        except (ValueError, OverflowError):
            pass
        return text


def _cell_reader(parse: Callable[[str], Any]) -> CellReader:
    """Extends a parser of text to typed cells and to missing values."""

    def read(value: Any) -> Any:
        if type(value) is not str:
            return cells.json_value(value)
        text = tidy(value)
        return None if text.casefold() in GAPS else parse(text)

    return read

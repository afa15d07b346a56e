"""Turns rows into event records: a rating, a quantity or a price becomes the event's type and value."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from potec.checking import FieldError, check_id, check_number, check_reward
from potec.likings import is_dislike, is_rating
from potec.records import Json
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import SAMPLE_ROWS, BadRow, Row

_GUEST = BadRow("is missing, as for a guest", "subject", is_expected=True)
_VALUE_DIGITS = 9  # Unrounded, 6 times 2.55 would be stored as 15.299999999999999.


def event_records(rows: Iterator[Row], options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    first_rows = list(islice(rows, SAMPLE_ROWS))
    converter = _EventConverter([record for _, _, record in first_rows if isinstance(record, dict)], options, report)
    # Another system's table has rows of guests. A record under potec's own names must have its subject.
    has_guests = report.roles.get("subject") != "subject"
    for line, raw, record in chain(first_rows, rows):
        if isinstance(record, BadRow):
            yield line, raw, record
        elif has_guests and record.get("subject") in (None, ""):
            report.skipped["rows without a subject"] += 1
            yield line, raw, _GUEST
        else:
            try:
                yield line, raw, converter.event(record)
            except FieldError as error:
                yield line, raw, BadRow.of(error)


class _EventConverter:
    def __init__(self, first_records: list[Json], options: ReadOptions, report: ReadReport) -> None:
        self._report = report
        self._default_type = None if options.event_type is None else check_id(options.event_type, "--event-type")
        # Where ratings have rows of their own, a 0 in that column of the other rows only fills the cell.
        self._zero_is_blank = any(_is_rating(record.get("type")) for record in first_records)
        quantities = names.keys(names.USUAL_NAMES["events"]["quantity"])
        self._value_is_quantity = names.key(report.roles.get("value", "")) in quantities

    def event(self, record: Json) -> Json:
        rating = record.pop("rating", None)
        quantity = record.pop("quantity", None)
        price = record.pop("price", None)
        if self._default_type is not None and record.get("type") is None:
            record["type"] = self._default_type
        if self._value_is_quantity:
            quantity = record.get("value")
        if quantity is not None:
            quantity = check_number(quantity, "quantity")
            self._apply_quantity(record, quantity)
        if price is not None and record.get("value") is None and not _is_rating(record.get("type")):
            total = check_number(price, "price") * (1 if quantity is None else quantity)
            record["value"] = round(total, _VALUE_DIGITS)
        if rating is not None:
            self._apply_rating(record, check_reward(rating, "rating"))
        return record

    def _apply_quantity(self, record: Json, quantity: float) -> None:
        if quantity < 0 and not _is_dislike(record.get("type")):
            record["type"] = "return"
        elif record.get("type") is None:
            record["type"] = "purchase"

    def _apply_rating(self, record: Json, rating: float) -> None:
        """A rated purchase becomes a rating, since as a purchase it would be a liking however low its rating was."""
        own_type = record.get("type")
        if not _is_rating(own_type):
            if _is_dislike(own_type) or (rating == 0 and self._zero_is_blank):
                return
            if own_type is not None:
                self._report.note("a row that has a rating is stored as a rating, whatever its own type")
            record["type"] = "rating"
        record["value"] = rating


def _is_rating(event_type: Any) -> bool:
    return type(event_type) is str and is_rating(event_type)


def _is_dislike(event_type: Any) -> bool:
    return type(event_type) is str and is_dislike(event_type)

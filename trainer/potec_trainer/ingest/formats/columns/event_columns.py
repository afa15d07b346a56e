"""Looks for ratings in a table of events, since a low one that was overlooked would count as a liking."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from potec.features import numerals
from potec.features.values import GAPS
from potec_trainer.ingest.formats.columns import cells, names
from potec_trainer.ingest.formats.report import ReadReport

Sample = Mapping[str, Sequence[Any]]  # the first values of some columns
_RATING_WORDS = frozenset({"rating", "ratings", "stars", "star", "score", "overall"})
_MARKS = frozenset(half / 2 for half in range(21))  # from 0 to 10
_OUTCOMES = names.keys([*names.USUAL_NAMES["logs"]["reward"], "like liked is_like"])


def has_subject(columns: Iterable[str]) -> bool:
    return not names.keys(names.USUAL_NAMES["events"]["subject"]).isdisjoint(map(names.key, columns))


def is_number_or_truth(value: Any) -> bool:
    return cells.is_numeric_cell(value) or type(cells.read_truth(value)) is bool


def with_rating(columns: dict[str, str], free: Sample) -> dict[str, str]:
    """Each field's column, with a rating that has no usual name or that was named as the value."""
    if "rating" in columns:
        return columns
    if _is_named_like_rating(columns.get("value", "")):
        return {"rating" if field == "value" else field: column for field, column in columns.items()}
    # A "score" may also be a model's or a game's, so its values must bear the name out.
    scores = [column for column, values in free.items() if names.key(column) == "score" and _holds_marks(values)]
    return columns | {"rating": scores[0]} if scores else columns


def warn_of_misreadings(columns: dict[str, str], free: Sample, sample: Sample, report: ReadReport) -> None:
    """`free` has the columns that got no role, and that no flag leaves out."""
    if "time" not in columns:
        report.note("no column holds the time, so each subject's events are taken to be in order, oldest first")
    if "rating" in columns:
        return
    value = columns.get("value")
    if value and "type" not in columns and _holds_marks(sample[value]):
        report.warn(f"if {value!r} holds ratings, pass --rating-column {value}, or a low one will count as a liking")
    for column, values in free.items():
        if _is_named_like_rating(column):
            report.warn(
                f"column {column!r} is not read. If it holds the subject's rating, a low one will count as a liking: "
                "write it as a number, and name it with --rating-column. Otherwise leave it out with --ignore"
            )
        elif names.key(column) in _OUTCOMES and any(cells.read_truth(each) == 0 for each in values):
            report.warn(
                f"column {column!r} is not read, so a row where it is 0 will count as a liking too. If such a row was "
                f"only shown, delete it, or pass --rating-column {column}"
            )


def _is_named_like_rating(column: str) -> bool:
    return not _RATING_WORDS.isdisjoint(names.words(column))


def _holds_marks(values: Sequence[Any]) -> bool:
    texts = {str(value).strip() for value in values if value is not None}
    numbers = {numerals.parse_plain(text.replace(",", ".")) for text in texts if text.casefold() not in GAPS}
    return bool(numbers) and numbers <= _MARKS

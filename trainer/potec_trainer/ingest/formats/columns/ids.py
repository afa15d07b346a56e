"""Ids in the cells of a table. Reading undoes what other tools do to them, and writing escapes them against that."""

import re
from collections.abc import Sequence
from typing import Any

from potec.checking import FieldError
from potec.features.values import GAPS, tidy
from potec_trainer.ingest.formats.columns.cells import CellReader, distinct_texts, json_value
from potec_trainer.ingest.formats.report import ReadReport

_FORMULA_OPENINGS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # with their full-width forms
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+\d\d")  # as a spreadsheet writes a long number
_WHOLE_FLOAT = re.compile(r"(?:0|[1-9]\d*)\.0")  # as pandas writes whole numbers in a column with a missing value


def id_reader(field: str, values: Sequence[Any], report: ReadReport) -> CellReader:
    texts = distinct_texts(values)
    written_as_floats = bool(texts) and all(map(_WHOLE_FLOAT.fullmatch, texts))
    if written_as_floats:
        report.note(f"{field}: ids such as {texts[0]!r} read as {texts[0][:-2]!r}")

    def read(value: Any) -> Any:
        if type(value) is not str:
            return json_value(value)
        if value.startswith("'") and _needs_escape(value, field):
            return value[1:]
        text = tidy(value)
        if _ROUNDED.fullmatch(text):
            raise FieldError(field, f"{text!r} is an id that a spreadsheet has rounded; export the column as text")
        if _is_missing(text, field):
            return None
        return text.removesuffix(".0") if written_as_floats else text

    return read


def escape_id(text: str, field: str) -> str:
    """An apostrophe makes a spreadsheet take the cell for text, and makes `id_reader` take the rest as it is."""
    return f"'{text}" if _needs_escape(text, field) else text


def _needs_escape(text: str, field: str) -> bool:
    text = text.lstrip("'")
    misread = tidy(text) != text or _is_missing(text, field) or _ROUNDED.fullmatch(text) or _WHOLE_FLOAT.fullmatch(text)
    return bool(misread) or text.startswith(_FORMULA_OPENINGS) or text[0].isspace()


def _is_missing(text: str, field: str) -> bool:
    """An action may be named "NA" or "none". Rows that shared such an id would pass for duplicates or one person's."""
    if field in ("decision_id", "reward_id", "event_id", "subject"):
        return text.casefold() in GAPS
    return text in ("", "\\N", "#N/A") or (text == "NULL" and field != "action")

"""Ids in the cells of a table: read without a spreadsheet's debris, and written so that they come back exactly."""

import re
from collections.abc import Sequence
from typing import Any

from potec.checking import FieldError
from potec_trainer.ingest.formats.columns.cells import GAPS, Reader, plain, texts_of, tidy
from potec_trainer.ingest.formats.rows import ReadReport

_FORMULA_OPENINGS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # with their full-width forms
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+\d\d")
_FLOATED = re.compile(r"(?:0|[1-9]\d*)\.0")  # as pandas writes a column of whole numbers that has a gap


def id_reader(field: str, values: Sequence[Any], report: ReadReport) -> Reader:
    texts = texts_of(values)
    floated = bool(texts) and all(map(_FLOATED.fullmatch, texts))
    if floated:
        report.note(f"{field}: ids such as {texts[0]!r} read as {texts[0][:-2]!r}")

    def read(value: Any) -> Any:
        if type(value) is not str:
            return plain(value)
        if value.startswith("'") and _needs_guard(value, field):
            return value[1:]
        if _ROUNDED.fullmatch(text := tidy(value)):
            raise FieldError(field, f"{text!r} is an id that a spreadsheet has rounded; export the column as text")
        return None if _is_gap(text, field) else text.removesuffix(".0") if floated else text

    return read


def guarded(text: str, field: str) -> str:
    """An apostrophe makes a spreadsheet take the cell for text, and makes `id_reader` take the rest as it is."""
    return f"'{text}" if _needs_guard(text, field) else text


def _needs_guard(text: str, field: str) -> bool:
    text = text.lstrip("'")
    altered = tidy(text) != text or _is_gap(text, field) or _ROUNDED.fullmatch(text) or _FLOATED.fullmatch(text)
    return bool(altered) or text.startswith(_FORMULA_OPENINGS) or text[0].isspace()


def _is_gap(text: str, field: str) -> bool:
    """An action may be named "NA" or "none". Decisions that all had such an id would pass for duplicates."""
    if field in ("decision_id", "reward_id"):
        return text.casefold() in GAPS
    return text in ("", "\\N", "#N/A") or (text == "NULL" and field != "action")

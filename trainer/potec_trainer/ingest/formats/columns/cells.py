"""Reads single cells, in the ways that do not depend on a table's locale."""

import ast
import decimal
import json
import math
import re
import reprlib
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from typing import Any

import orjson

from potec.checking import MAX_DEPTH, FieldError
from potec.features import numerals
from potec.features.values import GAPS, PADDING, tidy
from potec.records import Json

CellReader = Callable[[Any], Any]  # From a cell to its JSON value, which is None if the value is missing.
_TRUTHS = dict.fromkeys(("true", "t", "yes", "1"), True) | dict.fromkeys(("false", "f", "no", "0"), False)


def json_value(value: Any, depth: int = 0) -> Any:
    """A typed cell as a JSON value. NaN is how tables mark a missing number."""
    if value is None or isinstance(value, int) or type(value) is str or depth > MAX_DEPTH:
        return value
    if isinstance(value, decimal.Decimal):
        if value.is_finite() and value == value.to_integral_value():
            return int(value)
        value = float(value)
    if isinstance(value, float):
        if math.isfinite(value):
            return value
        return None if math.isnan(value) else str(value)
    if isinstance(value, (list, tuple)):
        return [json_value(member, depth + 1) for member in value]
    if isinstance(value, dict):
        return {str(key): json_value(inner, depth + 1) for key, inner in value.items()}
    if isinstance(value, (date, time)):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, (bytes, memoryview)):
        text = bytes(value).decode(errors="surrogateescape")
        return text if text.isprintable() else value.hex()
    return str(value)


def row_bytes(values: Sequence[Any] | Json) -> bytes:
    """The raw bytes of a row that has typed values and no text. Ids and fingerprints depend on their exact form."""
    try:
        return orjson.dumps(values, default=lambda value: str(json_value(value)))
    except TypeError:  # a whole number of more than 64 bits, or a key that is not text
        return json.dumps(json_value(values), default=str).encode()


def parse_structure(text: str) -> Any:
    """The list or object in a cell, written as JSON or as Python prints it; otherwise None."""
    if not text.startswith(("[", "{")):
        return None
    with suppress(orjson.JSONDecodeError):
        return orjson.loads(text)
    if re.fullmatch(r"\[[-+.\deE\s]+\]", text):  # NumPy prints no commas.
        text = f"[{','.join(text[1:-1].split())}]"
    try:
        with warnings.catch_warnings(action="ignore"):
            value = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    return json_value(value) if isinstance(value, (list, dict)) else None


def structure_or_text(text: str) -> Any:
    structure = parse_structure(text)
    return text if structure is None else structure


def distinct_texts(values: Sequence[Any]) -> list[str]:
    """The different texts among some cells, but for those that mark a missing value."""
    texts = map(tidy, dict.fromkeys(value for value in values if type(value) is str))
    return [text for text in texts if text.casefold() not in GAPS]


def mostly(test: Callable[[Any], object], values: Sequence[Any]) -> bool:
    return sum(bool(test(value)) for value in values) > len(values) / 2


def is_number(text: str) -> bool:
    """Whether a text reads as a number with either decimal mark."""
    return numerals.readings(text) != (None, None)


def is_numeric_cell(value: Any) -> bool:
    return is_number(str(value).strip())


def read_text(value: Any) -> Any:
    if type(value) is str:
        return tidy(value) or None
    return json_value(value)


def typed_reader(values: Sequence[Any]) -> CellReader:
    """Reads a feature whose types are trusted. Some databases can keep JSON only as text."""
    if mostly(parse_structure, distinct_texts(values)):
        return lambda value: structure_or_text(value) if type(value) is str else json_value(value)
    return json_value


def read_object(field: str, value: Any) -> Any:
    if type(value) is not str:
        return json_value(value)
    text = value.strip(PADDING)
    if text.casefold() in GAPS:
        return None
    structure = parse_structure(text)
    if type(structure) is not dict:
        raise FieldError(field, f"must be a JSON object, not {reprlib.repr(text)}")
    return structure


def read_truth(value: Any) -> Any:
    """A text that is no truth value is left for the check to refuse."""
    if type(value) is not str:
        return json_value(value)
    text = tidy(value).casefold()
    return None if text in GAPS else _TRUTHS.get(text, value)


def read_action_list(value: Any) -> Any:
    """Reads JSON, a database's {a,b}, or ids between bars, semicolons or commas."""
    if type(value) is not str:
        typed = json_value(value)
        return [typed] if type(typed) in (int, float) else typed
    text = value.strip(PADDING)
    if not text:
        return None
    if (structure := parse_structure(text)) is not None:
        return structure or []
    separator = next((mark for mark in "|;" if mark in text), ",")
    return [tidy(member).strip("\"'") for member in text.strip("[]{}").split(separator)]

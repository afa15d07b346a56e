"""Tells a duplicate from a different row with the same id. Rows are given by their tables' columns."""

import math
from collections.abc import Sequence
from typing import Any

import orjson

from potec.features import numerals
from potec.records import Json

_TIME_TOLERANCE = 1e-5  # seconds, as an export rounds times to microseconds
_EXACT_COLUMNS = ("action", "position", "slate_id", "cluster", "cluster_propensity")


def log_difference(row: Json, stored: Json, sent: Sequence[float], now: float) -> str | None:
    """The first field in which a log differs, or None.

    `sent` are the rewards that the stored decision has had since. A row without a time of its own has `now`.
    """
    if row.get("scenario") != stored.get("scenario"):
        return "scenario"
    # An imported row's `request` is the hash of its text. The same text is the same row, whatever the flags were.
    if row.get("request") is not None and row["request"] == stored.get("request"):
        return None
    for column in _EXACT_COLUMNS:
        if row.get(column) != stored.get(column):
            return column
    if row.get("subject") and stored.get("subject") and row["subject"] != stored["subject"]:
        return "subject"
    same_text = row["context"] == stored["context"]
    if not same_text and not _is_same_context(orjson.loads(row["context"]), orjson.loads(stored["context"])):
        return "context"
    if _is_new_reward(row["reward"], stored["reward"], sent):
        return "reward"
    was_filled_in = row["propensity_source"] in ("uniform", "estimated")
    if not was_filled_in and row["propensity"] != stored["propensity"]:
        return "propensity"
    if (row.get("weight") or 1) != (stored.get("weight") or 1):
        return "weight"
    # The export of a served slate adds the earlier positions to the exclusions, which the stored row keeps apart.
    if stored.get("earlier") is None and row.get("eligibility") != stored.get("eligibility"):
        return "candidates or exclude"
    return "time" if _time_differs(row, stored, now) else None


def _is_same_context(first: Json, second: Json) -> bool:
    return first.keys() == second.keys() and all(
        value == second[key] or _is_text_of(value, second[key]) or _is_text_of(second[key], value)
        for key, value in first.items()
    )


def _is_text_of(text: Any, value: Any) -> bool:
    """Its column decides whether a cell such as "t" or "59.90 EUR" stays text, so two files may disagree."""
    if type(text) is not str:
        return False
    if type(value) is bool:
        return text.casefold() in (("t", "true") if value else ("f", "false"))
    return type(value) in (int, float) and not numerals.is_code(text) and value in numerals.readings(text)


def _is_new_reward(reward: float | None, own: float | None, sent: Sequence[float]) -> bool:
    """An export has one of a decision's rewards or their sum, and neither is a new reward."""
    known = [*sent] if own is None else [own, *sent]
    if reward is None or reward in known:
        return False
    return not (sent and math.isclose(reward, sum(known)))


def reward_difference(row: Json, stored: Json, now: float) -> str | None:
    if row["reward"] != stored["reward"]:
        return "reward"
    return "time" if _time_differs(row, stored, now) else None


def event_difference(row: Json, stored: Json, now: float) -> str | None:
    for column in ("subject", "action", "type", "value"):
        if row[column] != stored[column]:
            return column
    return "time" if _time_differs(row, stored, now) else None


def _time_differs(row: Json, stored: Json, now: float) -> bool:
    return bool(row["time"] != now and abs(row["time"] - stored["time"]) > _TIME_TOLERANCE)

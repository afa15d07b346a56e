"""Tells a row that has come again from another row with the same id. Rows are given by their tables' columns."""

import math
from collections.abc import Sequence
from typing import Any

import orjson

from potec.features import numerals
from potec.records import Json

_TIME_TOLERANCE = 1e-5  # seconds, as an export rounds times to microseconds
_PLAIN_COLUMNS = ("action", "position", "slate_id", "cluster", "cluster_propensity")


def log_difference(row: Json, stored: Json, sent: Sequence[float], now: float) -> str | None:
    """The first field in which a log differs, or None.

    `sent` are the rewards that the stored decision has had since. A row without a time of its own has `now`.
    """
    # The same text of the same source is the same row, even if it was read with other flags.
    if row.get("request") is not None and row["request"] == stored.get("request"):
        return None
    for column in _PLAIN_COLUMNS:
        if row.get(column) != stored.get(column):
            return column
    if row["context"] != stored["context"] and not _is_same_context(row["context"], stored["context"]):
        return "context"
    if _is_new_reward(row["reward"], stored["reward"], sent):
        return "reward"
    was_filled_in = row["propensity_source"] in ("uniform", "estimated")
    if not was_filled_in and row["propensity"] != stored["propensity"]:
        return "propensity"
    if (row.get("weight") or 1) != (stored.get("weight") or 1):
        return "weight"
    # The export of a served slate adds the earlier places to the exclusions, which the stored row keeps apart.
    if stored.get("earlier") is None and row.get("eligibility") != stored.get("eligibility"):
        return "candidates or exclude"
    return "time" if _time_differs(row, stored, now) else None


def _is_same_context(one: str, other: str) -> bool:
    first, second = orjson.loads(one), orjson.loads(other)
    if first.keys() != second.keys():
        return False
    return all(
        value == second[key] or _spells(value, second[key]) or _spells(second[key], value)
        for key, value in first.items()
    )


def _spells(text: Any, value: Any) -> bool:
    """Its column decides whether a cell such as "t" or "59.90 EUR" stays text, so two files may disagree."""
    if type(text) is not str:
        return False
    if type(value) is bool:
        return text.casefold() in (("t", "true") if value else ("f", "false"))
    return type(value) in (int, float) and not numerals.is_code(text) and value in numerals.readings(text)


def _is_new_reward(reward: float | None, own: float | None, sent: Sequence[float]) -> bool:
    """An export has one of a decision's rewards or their sum, and neither is news."""
    known = [*sent] if own is None else [own, *sent]
    if reward is None or reward in known:
        return False
    return not (sent and math.isclose(reward, sum(known)))


def reward_difference(row: Json, stored: Json, now: float) -> str | None:
    if row["reward"] != stored["reward"]:
        return "reward"
    return "time" if _time_differs(row, stored, now) else None


def _time_differs(row: Json, stored: Json, now: float) -> bool:
    return bool(row["time"] != now and abs(row["time"] - stored["time"]) > _TIME_TOLERANCE)

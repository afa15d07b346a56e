"""Turns the JSON of a request into a checked record."""

import difflib
from dataclasses import dataclass
from typing import Any

from potec.checking import check_action, check_eligibility, check_id, check_object, check_reward
from potec.errors import InvalidInputError
from potec.records import Action, Eligibility, Json

MAX_PLACES = 50
MAX_ACTIONS = 10_000  # of one PUT; it is one transaction, which decisions wait for
_CHOOSING = frozenset({"context", "candidates", "exclude", "defer"})
_DECISION = _CHOOSING | {"decision_id"}
_SLATE = _CHOOSING | {"slate_id", "count"}
_REWARD = frozenset({"decision_id", "reward", "reward_id"})


@dataclass(slots=True)
class DecisionRequest:
    context: Json
    eligibility: Eligibility | None = None
    id: str | None = None  # the client's name for the decision or the slate
    defer: bool = False
    count: int | None = None  # the places of a slate; None for a single decision


def read_decision(body: Json) -> DecisionRequest:
    _check_fields(body, _DECISION)
    return _read_choosing(body, _optional_id(body, "decision_id"), None)


def read_slate(body: Json) -> DecisionRequest:
    _check_fields(body, _SLATE)
    count = body.get("count")
    if not isinstance(count, (int, float)) or count is True or count not in range(1, MAX_PLACES + 1):
        raise InvalidInputError(f"count: must be a whole number from 1 to {MAX_PLACES}.")
    return _read_choosing(body, _optional_id(body, "slate_id"), int(count))


def read_reward(body: Json) -> tuple[str, float, str | None]:
    """The decision's id, the reward, and the reward's id."""
    _check_fields(body, _REWARD)
    decision_id = check_id(body.get("decision_id"), "decision_id")
    return decision_id, check_reward(body.get("reward")), _optional_id(body, "reward_id")


def read_activation(body: Json) -> str:
    _check_fields(body, frozenset({"decision_id"}))
    return check_id(body.get("decision_id"), "decision_id")


def read_actions(body: Json) -> list[Action]:
    _check_fields(body, frozenset({"actions"}))
    records = body.get("actions")
    if type(records) is not list or len(records) > MAX_ACTIONS:
        raise InvalidInputError(
            f"actions: must be a list of at most {MAX_ACTIONS:,} action records. `potec import actions` takes more."
        )
    return [_read_action(record, f"actions[{index}]") for index, record in enumerate(records)]


def _read_action(record: Any, place: str) -> Action:
    try:
        if type(record) is not dict:
            raise InvalidInputError('must be an object such as {"action": "sku-1", "features": {}}.')
        _check_fields(record, frozenset({"action", "features", "cluster"}))
        return check_action(record)
    except InvalidInputError as error:
        raise InvalidInputError(f"{place}: {error}") from None


def _read_choosing(body: Json, name: str | None, count: int | None) -> DecisionRequest:
    context = check_object(body.get("context"), "context")
    defer = body.get("defer")
    if defer is not None and type(defer) is not bool:
        raise InvalidInputError("defer: must be true or false.")
    eligibility = check_eligibility(body) if "candidates" in body or "exclude" in body else None
    return DecisionRequest(context, eligibility, name, bool(defer), count)


def _optional_id(body: Json, field: str) -> str | None:
    return None if (value := body.get(field)) is None else check_id(value, field)


def _check_fields(body: Json, known: frozenset[str]) -> None:
    """A misspelt `exclude` that was passed over would serve what the client forbade."""
    if not known.issuperset(body):
        stray = next(field for field in body if field not in known)[:80]
        close = difflib.get_close_matches(stray, known, 1)
        hint = f"Did you mean {close[0]}?" if close else f"The fields are {', '.join(sorted(known))}."
        raise InvalidInputError(f"{stray!r} is not a field of this request. {hint}")

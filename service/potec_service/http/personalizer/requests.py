"""Reads the bodies that Personalizer's clients send."""

import math
from dataclasses import dataclass
from typing import Any

from potec.checking import check_eligibility, check_id, check_object
from potec.errors import InvalidInputError
from potec.namespaces import merge_namespaces
from potec.records import Json
from potec_service.decisions.inputs import DecisionRequest


@dataclass(frozen=True)
class RankRequest:
    decision: DecisionRequest
    offered: list[str]  # every action of the request in its order, the excluded ones too


def read_rank(body: Json) -> RankRequest:
    body = _any_case(body)
    candidates = [_candidate(action, f"actions[{n}]") for n, action in enumerate(_list(body.get("actions"), "actions"))]
    offered = [candidate["action"] for candidate in candidates]
    if not offered:
        raise InvalidInputError("actions: there must be at least one.")
    if len(set(offered)) < len(offered):
        raise InvalidInputError("actions: each needs an id of its own, and two are the same.")
    excluded = [check_id(name, "excludedActions") for name in _list(body.get("excludedactions"), "excludedActions")]
    defer = body.get("deferactivation")
    if defer is not None and not isinstance(defer, bool):
        raise InvalidInputError("deferActivation: it must be true or false.")
    event_id = body.get("eventid")
    decision = DecisionRequest(
        context=_features(body.get("contextfeatures"), "contextFeatures"),
        eligibility=check_eligibility({"candidates": candidates, "exclude": excluded}),
        id=None if event_id in (None, "") else check_id(event_id, "eventId"),
        defer=bool(defer),
    )
    return RankRequest(decision, offered)


def read_reward(body: Json) -> float:
    value = _any_case(body).get("value")
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InvalidInputError("value: the reward must be a finite number.")
    return float(value)


def _candidate(action: Any, field: str) -> Json:
    if not isinstance(action, dict):
        raise InvalidInputError(f"{field}: it must be an object with an id and features.")
    action = _any_case(action)
    features = _features(action.get("features"), f"{field}.features")
    return {"action": check_id(action.get("id"), f"{field}.id"), "features": features}


def _features(value: Any, field: str) -> Json:
    objects = [check_object(features, f"{field}[{n}]") for n, features in enumerate(_list(value, field))]
    return check_object(merge_namespaces(objects), field)


def _list(value: Any, field: str) -> list[Any]:
    if value is not None and not isinstance(value, list):
        raise InvalidInputError(f"{field}: it must be a list.")
    return value or []


def _any_case(body: Json) -> Json:
    """Hand-written .NET callers send `EventId` for `eventId`. Passing over `ExcludedActions` would serve them."""
    return {name.lower(): value for name, value in body.items()}

"""Writes logs as dsjson that Vowpal Wabbit learns from."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import orjson

from potec.checking import check_action, check_filter
from potec.features.values import as_category, flatten
from potec.filters.matching import matching_actions
from potec.records import Action, Json
from potec_trainer.ingest.formats.vowpal_wabbit.dsjson import OWN_RECORD_KEY, TEXT_FEATURE

CatalogueAt = Callable[[int | None], Iterable[Action]]  # gives a version of the catalogue, or the current one for None
_EncodedActions = dict[str, orjson.Fragment]  # by their ids


def dsjson_lines(records: Iterable[Json], catalogue_at: CatalogueAt) -> Iterator[bytes]:
    @lru_cache(maxsize=2)
    def encoded_catalogue(version: int | None) -> _EncodedActions:
        return {action.action: _encode_action(action.action, action.features) for action in catalogue_at(version)}

    @lru_cache(maxsize=16)
    def passing(version: int | None, text: str) -> set[str]:
        return {action.action for action in matching_actions(text, list(catalogue_at(version)))}

    for record in records:
        # A record's own `catalogue_version` may be that of the database that it was imported from.
        version = record.pop("_listed_version", None)
        eligible = _eligible_actions(record, encoded_catalogue(version))
        if text := check_filter(record.get("filter")):
            inline = [check_action(each) for each in record.get("candidates") or () if not isinstance(each, str)]
            kept = passing(version, text).difference(action.action for action in inline)
            kept.update([record["action"]], (action.action for action in matching_actions(text, inline)))
            eligible = {name: encoded for name, encoded in eligible.items() if name in kept}
        yield orjson.dumps(_event(record, eligible))


def _eligible_actions(record: Json, catalogue: _EncodedActions) -> _EncodedActions:
    """Vowpal Wabbit has no catalogue, and learns only among the actions that a line lists."""
    eligible = dict(catalogue) if record.get("candidates") is None else {}
    for candidate in record.get("candidates") or ():
        if isinstance(candidate, str):
            eligible[candidate] = catalogue.get(candidate) or _encode_action(candidate, {})
        else:
            eligible[candidate["action"]] = _encode_action(candidate["action"], candidate.get("features") or {})
    for excluded in record.get("exclude") or ():
        eligible.pop(excluded, None)
    if record["action"] not in eligible:
        eligible[record["action"]] = _encode_action(record["action"], {})
    return eligible


def _event(record: Json, eligible: _EncodedActions) -> Json:
    index = list(eligible).index(record["action"])
    weight = record.get("weight", 1)
    event = {
        "_label_cost": 0.0 - record["reward"],
        "_label_probability": record["propensity"],
        "_label_Action": index + 1,
        "_labelIndex": index,
        "_skipLearn": True if record.get("unfit") else None,
        "Timestamp": record.get("time"),
        "Version": "1",
        "EventId": record.get("decision_id"),
        # The other actions' probabilities were never logged, so the ranking stops at the chosen one.
        "a": [index + 1],
        "c": {"FromUrl": [_namespace(record["context"])], "_multi": list(eligible.values())},
        "p": [record["propensity"]],
        "pdrop": 1 - 1 / weight if weight > 1 else None,
        OWN_RECORD_KEY: record,
    }
    return {field: value for field, value in event.items() if value is not None}


def _encode_action(name: str, features: Json) -> orjson.Fragment:
    return orjson.Fragment(orjson.dumps({"_tag": name, "i": {"constant": 1, "id": name}, "j": [_namespace(features)]}))


def _namespace(features: Json) -> Json:
    """Vowpal Wabbit takes a name that starts with `_` for an instruction, such as a label."""
    return {
        name if name == TEXT_FEATURE and type(value) is str else name.lstrip("_"): _feature(value)
        for name, value in features.items()
        if value is not None
    }


def _feature(value: Any) -> Any:
    """Vowpal Wabbit drops a whole line that has a list of anything but numbers, so other lists become namespaces."""
    if type(value) is dict:
        return _namespace(value)
    if type(value) is not list or all(type(member) in (int, float) for member in value):
        return value
    if any(type(member) in (dict, list) for member in value):
        return _namespace({path.removeprefix("."): leaf for path, leaf in flatten({"": value}).items()})
    if all(member is None or type(member) in (int, float) for member in value):
        return [member or 0 for member in value]
    return _namespace({as_category(member): 1 for member in value if member is not None})

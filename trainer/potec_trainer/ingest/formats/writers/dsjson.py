"""Writes logs as dsjson that Vowpal Wabbit learns from."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import orjson

from potec.features.values import as_category, flatten
from potec.records import Action, Json
from potec_trainer.ingest.formats.vowpal_wabbit.dsjson import OWN_RECORD, TEXT

Catalogue = Callable[[int | None], Iterable[Action]]
_Shelf = dict[str, orjson.Fragment]  # actions by id, already written out


def dsjson_lines(records: Iterable[Json], catalogue: Catalogue) -> Iterator[bytes]:
    @lru_cache(maxsize=2)
    def shelf(version: int | None) -> _Shelf:
        return {action.action: _action(action.action, action.features) for action in catalogue(version)}

    for record in records:
        # A record's own `catalogue_version` may be that of the database that it was imported from.
        listed = shelf(record.pop("_listed_version", None))
        yield orjson.dumps(_event(record, _offered(record, listed)))


def _offered(record: Json, shelf: _Shelf) -> _Shelf:
    """Every eligible action: Vowpal Wabbit has no catalogue, and learns only among what a line lists."""
    if record.get("candidates") is None:
        offered = dict(shelf)
    else:
        offered = {}
        for candidate in record["candidates"]:
            if not isinstance(candidate, str):
                offered[candidate["action"]] = _action(candidate["action"], candidate.get("features") or {})
            else:
                offered[candidate] = shelf.get(candidate) or _action(candidate, {})
    for excluded in record.get("exclude") or ():
        offered.pop(excluded, None)
    if record["action"] not in offered:
        offered[record["action"]] = _action(record["action"], {})
    return offered


def _event(record: Json, offered: _Shelf) -> Json:
    place = list(offered).index(record["action"])
    weight = record.get("weight", 1)
    event = {
        "_label_cost": 0.0 - record["reward"],
        "_label_probability": record["propensity"],
        "_label_Action": place + 1,
        "_labelIndex": place,
        "_skipLearn": True if record.get("unfit") else None,
        "Timestamp": record.get("time"),
        "Version": "1",
        "EventId": record.get("decision_id"),
        # The other actions' probabilities were never logged, so the ranking stops at the chosen one.
        "a": [place + 1],
        "c": {"FromUrl": [_namespace(record["context"])], "_multi": list(offered.values())},
        "p": [record["propensity"]],
        "pdrop": 1 - 1 / weight if weight > 1 else None,
        OWN_RECORD: record,
    }
    return {field: value for field, value in event.items() if value is not None}


def _action(name: str, features: Json) -> orjson.Fragment:
    return orjson.Fragment(orjson.dumps({"_tag": name, "i": {"constant": 1, "id": name}, "j": [_namespace(features)]}))


def _namespace(features: Json) -> Json:
    """Vowpal Wabbit takes a name that starts with `_` for an instruction, such as a label."""
    return {
        name if name == TEXT and type(value) is str else name.lstrip("_"): _feature(value)
        for name, value in features.items()
        if value is not None
    }


def _feature(value: Any) -> Any:
    """Vowpal Wabbit drops a whole line that has a list of anything but numbers."""
    if type(value) is dict:
        return _namespace(value)
    if type(value) is not list or all(type(member) in (int, float) for member in value):
        return value
    if any(type(member) in (dict, list) for member in value):
        return _namespace({path.removeprefix("."): leaf for path, leaf in flatten({"": value}).items()})
    if all(member is None or type(member) in (int, float) for member in value):
        return [member or 0 for member in value]
    return _namespace({as_category(member): 1 for member in value if member is not None})

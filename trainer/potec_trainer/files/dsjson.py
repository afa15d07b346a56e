"""Reads Vowpal Wabbit's dsjson, which is also what Azure Personalizer exports."""

from collections.abc import Iterator
from typing import Any

from potec.checking import FieldError, check_id, check_number, check_object, check_probability
from potec.namespaces import merge_namespaces
from potec.records import Json
from potec_trainer.files.offers import as_kind, distinct, id_of, name_of
from potec_trainer.files.rows import BadRow, Description, Kind, Row

OWN_RECORD = "_potec"  # where an export keeps the record itself; Vowpal Wabbit passes over it


def dsjson_records(rows: Iterator[Row], kind: Kind, description: Description) -> Iterator[Row]:
    events = _events(rows, kind, description)
    return events if kind == "rewards" else as_kind(events, kind, description)


def _events(rows: Iterator[Row], kind: Kind, description: Description) -> Iterator[Row]:
    for line, raw, event in rows:
        if isinstance(event, BadRow):
            if raw.lstrip().startswith(b"["):
                description.skipped["checkpoint lines"] += 1
            else:
                yield line, raw, event
        elif "RewardValue" in event and "c" not in event:
            if kind == "rewards":
                yield line, raw, {"decision_id": event.get("EventId"), "reward": event["RewardValue"]}
            else:
                description.skipped["rewards without a decision (`potec import rewards` takes them)"] += 1
        elif kind == "rewards":
            description.skipped["decisions"] += 1
        elif kind == "logs" and event.get("_skipLearn") and OWN_RECORD not in event:
            description.skipped["decisions never activated (_skipLearn)"] += 1
        else:
            try:
                yield line, raw, _decision(event)
            except FieldError as error:
                yield line, raw, BadRow(error.cause, error.field)


def _decision(event: Json) -> Json:
    if type(own := event.get(OWN_RECORD)) is dict:
        return own | {"reward": 0.0 - check_number(event.get("_label_cost"), "_label_cost")}
    shared = check_object(event.get("c", event if "_multi" in event else None), "c")
    if "_slots" in shared or "_outcomes" in event:
        raise FieldError("_slots", "marks a decision with several slots, which cannot be imported")
    offered = _offered(shared, event)
    record: Json = {"context": _features(shared, "FromUrl"), "candidates": distinct(offered)}
    if event.get("_label_cost") is None:
        return record
    place = _chosen_place(event, len(offered))
    record |= {"action": id_of(offered[place]), "reward": 0.0 - check_number(event["_label_cost"], "_label_cost")}
    optional = {
        "propensity": _propensity(event, offered, place),
        "decision_id": event.get("EventId") or None,
        "time": event.get("Timestamp"),
        "weight": _weight(event.get("pdrop")),
    }
    return record | {field: value for field, value in optional.items() if value is not None}


def _features(holder: Json, wrapper: str) -> Json:
    """As the Personalizer routes read a request, so that a model trained on an export serves its clients."""
    wrapped = holder.get(wrapper)
    objects = [wrapped] if type(wrapped) is dict else wrapped
    if type(objects) is not list or not all(type(member) is dict for member in objects):
        return merge_namespaces([holder])
    return merge_namespaces([{name: value for name, value in holder.items() if name != wrapper}, *objects])


def _offered(shared: Json, event: Json) -> list[Json | str]:
    actions = shared.get("_multi")
    if actions is None and type(event.get("a")) is list:  # actions known by their numbers alone
        return [str(number) for number in range(1, len(event["a"]) + 1)]
    if type(actions) is not list or not actions or not all(type(action) is dict for action in actions):
        raise FieldError("c._multi", "must list the offered actions as objects")
    return [_candidate(action) for action in actions]


def _candidate(action: Json) -> Json | str:
    about = action.get("i")
    identified = isinstance(about, dict) and "id" in about
    name = action.get("_tag") or (action["i"]["id"] if identified else None)
    features = _features({key: value for key, value in action.items() if key != "i" or not identified}, "j")
    if name is None:
        return {"action": name_of(features), "features": features}
    name = check_id(name, "c._multi._tag")
    return {"action": name, "features": features} if features else name


def _chosen_place(event: Json, count: int) -> int:
    ranking = event.get("a")
    for field, number, first in (
        ("_labelIndex", event.get("_labelIndex"), 0),
        ("_label_Action", event.get("_label_Action"), 1),
        ("a", ranking[0] if type(ranking) is list and ranking else None, 1),
    ):
        if number is not None:
            if check_number(number, field) - first not in range(count):
                raise FieldError(field, f"is {number}, but {count} actions are offered, counted from {first}")
            return int(float(number)) - first
    raise FieldError("_labelIndex", "is missing, so the chosen action is not known")


def _propensity(event: Json, offered: list[Json | str], place: int) -> float | None:
    ranking, chances = event.get("a"), event.get("p")
    by_number: list[tuple[Any, Any]] = []
    if type(ranking) is list and type(chances) is list:
        by_number = list(zip(ranking, chances, strict=False))
    field, chance = "_label_probability", event.get("_label_probability")
    if chance is None:
        field, chance = "p", next((chance for number, chance in by_number if number == place + 1), None)
    if chance is None:
        return None
    # An action that is offered twice has two chances to be chosen.
    twins = [n + 1 for n, other in enumerate(offered) if n != place and id_of(other) == id_of(offered[place])]
    others = sum(check_number(other, "p") for number, other in by_number if number in twins)
    return min(1.0, check_probability(chance, field) + others)


def _weight(dropped: Any) -> float | None:
    if dropped is None:
        return None
    if not 0 <= (share := check_number(dropped, "pdrop")) < 1:
        raise FieldError("pdrop", f"is {dropped}, but the share of rows dropped must be at least 0 and below 1")
    return float(f"{1 / (1 - share):.13g}")  # so that dropping 0.9 weighs 10, and not a hair more

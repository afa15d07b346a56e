"""Reads Vowpal Wabbit's JSON: dsjson, which is also what Azure Personalizer exports, and the plainer --json."""

import math
from collections.abc import Iterator
from typing import Any

from potec.checking import MAX_DEPTH, FieldError, check_id, check_number, check_object, check_probability
from potec.errors import InvalidInputError
from potec.features.values import flatten
from potec.namespaces import merge_namespaces
from potec.records import Json
from potec_trainer.ingest.formats.rows import BadRow, Kind, ReadReport, Row
from potec_trainer.ingest.formats.vowpal_wabbit.candidates import (
    Offer,
    as_candidates,
    as_kind,
    id_of,
    name_of,
    plain_decision,
)
from potec_trainer.ingest.formats.vowpal_wabbit.labels import (
    CCB,
    CONTINUOUS,
    SLATES,
    Label,
    has_json_label,
    json_label,
    unsupported,
)

OWN_RECORD = "_potec"  # where an export keeps the record itself; Vowpal Wabbit passes over it
TEXT = "_text"  # words, and the only feature whose name starts with `_`


def is_dsjson_event(value: object) -> bool:
    if not isinstance(value, dict) or "context" in value:
        return False
    return has_json_label(value) or "RewardValue" in value or bool(_find(value, "_multi") or _find(value, "_slots"))


def dsjson_records(rows: Iterator[Row], kind: Kind, report: ReadReport) -> Iterator[Row]:
    events = _events(rows, kind, report)
    return events if kind == "rewards" else as_kind(events, kind, report)


def _events(rows: Iterator[Row], kind: Kind, report: ReadReport) -> Iterator[Row]:
    for line, raw, event in rows:
        if isinstance(event, BadRow):
            if raw.lstrip().startswith(b"["):
                report.skipped["checkpoint lines"] += 1
            else:
                yield line, raw, event
        elif "RewardValue" in event and "c" not in event:
            if kind == "rewards":
                yield line, raw, {"decision_id": event.get("EventId"), "reward": event["RewardValue"]}
            else:
                report.skipped["rewards without a decision (`potec import rewards` takes them)"] += 1
        elif kind == "rewards":
            report.skipped["decisions"] += 1
        elif kind == "logs" and event.get("_skipLearn") and OWN_RECORD not in event:
            report.skipped["decisions never activated (_skipLearn)"] += 1
        else:
            try:
                if kind == "logs":
                    _refuse_apprentice_mode(event, line)
                yield line, raw, _decision(event)
            except FieldError as error:
                yield line, raw, BadRow(error.cause, error.field)


def _refuse_apprentice_mode(event: Json, line: int) -> None:
    """The whole file is refused, since the rows of that mode whose two costs happen to agree are just as wrong."""
    if event.get("_original_label_cost") is None or (label := json_label(event)) is None:
        return
    original = check_number(event["_original_label_cost"], "_original_label_cost")
    cost = check_number(label.cost, "_label_cost")
    if not math.isclose(cost, original, rel_tol=1e-6):  # either may have been rounded to 32 bits
        raise InvalidInputError(
            f"line {line} has a _label_cost of {cost + 0:g} but an _original_label_cost of {original + 0:g}, "
            "as in Personalizer's apprentice mode. There your baseline was shown whatever the model chose, so the "
            "logged action was often not the one shown, and _label_cost says only whether the two matched. Import "
            "only the lines from the time in online mode; `potec import actions` takes this file as it is"
        )


def _decision(event: Json) -> Json:
    if type(own := event.get(OWN_RECORD)) is dict:
        return own | {"reward": 0.0 - check_number(event.get("_label_cost"), "_label_cost")}
    shared = check_object(_shared(event), "c")
    _refuse_other_formats(event, shared)
    context = _features(shared, "FromUrl")
    label = json_label(event) or json_label(shared)
    actions = _actions(shared, event)
    if actions is None:
        return _plain_decision(context, label, event)
    label, index = _chosen(label, actions, event, shared)
    chances = _chances(event)
    offers = _offers(actions)
    groups = _groups(actions, offers, chances)
    candidates = as_candidates([offers[group[0]] for group in groups])
    record: Json = {"context": context, "candidates": candidates}
    if label is None:
        return record
    chosen = next(number for number, group in enumerate(groups) if index in group)
    propensity = _propensity(label, chances, index, groups[chosen])
    return record | _outcome(id_of(candidates[chosen]), label, propensity, event)


def _shared(event: Json) -> Any:
    """What holds the context and the actions: `c` in dsjson, and the object itself in --json."""
    inner = event.get("c")
    if type(inner) is dict and _find(inner, "_multi"):
        return inner
    if _find(event, "_multi") or "_label" in event:
        return event
    is_dsjson = type(inner) is dict or "_labelIndex" in event or _chances(event)
    return inner if is_dsjson else event


def _find(value: Any, wanted: str, depth: int = 0) -> list[Any]:
    """The values of a key such as `_multi`, which Vowpal Wabbit heeds inside any namespace."""
    found: list[Any] = []
    members = value.items() if type(value) is dict else (("", member) for member in value)
    for name, member in members:
        if name == wanted:
            found.append(member)
        elif type(member) in (dict, list) and not name.startswith("_") and depth < MAX_DEPTH:
            found += _find(member, wanted, depth + 1)
    return found


def _refuse_other_formats(event: Json, shared: Json) -> None:
    if _find(shared, "_slots") or "_outcomes" in event:
        listed = [actions for actions in _find(shared, "_multi") if type(actions) is list]
        is_slate = bool(_find(listed, "_slot_id"))
        raise FieldError("_slots", f"marks {unsupported(SLATES if is_slate else CCB)}")
    if "_label_ca" in event:
        raise FieldError("_label_ca", f"marks {unsupported(CONTINUOUS)}")


def _features(holder: Json, wrapper: str) -> Json:
    """As the Personalizer routes read a request, so that a model trained on an export serves its clients."""
    wrapped = holder.get(wrapper)
    objects = [wrapped] if type(wrapped) is dict else wrapped
    if type(objects) is not list or not all(type(member) is dict for member in objects):
        return merge_namespaces([holder], keep=[TEXT])
    beside = {name: value for name, value in holder.items() if name != wrapper}
    return merge_namespaces([beside, *objects], keep=[TEXT])


def _actions(shared: Json, event: Json) -> list[Json] | None:
    """The offered actions as the file has them. None for plain --cb, which lists none."""
    lists = [listed for listed in _find(shared, "_multi") if listed is not None]
    if not lists and shared is not event and type(event.get("a")) is list:  # actions known by their numbers alone
        return [{"_tag": str(number)} for number in range(1, len(event["a"]) + 1)]
    if not lists and "_labelIndex" not in event:
        return None
    actions = [action for listed in lists if type(listed) is list for action in listed]
    are_lists = all(type(listed) is list for listed in lists)
    if not actions or not are_lists or not all(type(action) is dict for action in actions):
        raise FieldError("c._multi", "must list the offered actions as objects")
    return actions


def _plain_decision(context: Json, label: Label | None, event: Json) -> Json:
    if label is None:
        return plain_decision(context, ())
    action = check_id(label.action, "_label_Action")
    propensity = None if label.probability is None else check_probability(label.probability, "_label_probability")
    return plain_decision(context, label.available) | _outcome(action, label, propensity, event)


def _offers(actions: list[Json]) -> list[Offer]:
    offers = list(map(_offer, actions))
    first = offers[0]
    if all(offer.has_id and offer.name == first.name for offer in offers) and any(offer != first for offer in offers):
        # A tag that different actions all carry is the decision's, and not theirs.
        return [Offer(name_of(offer.features), offer.features, has_id=False) for offer in offers]
    return offers


def _offer(action: Json) -> Offer:
    about = action.get("i")
    identified = isinstance(about, dict) and "id" in about
    name = _any_case(action, "_tag") or (action["i"]["id"] if identified else None)
    features = _features({key: value for key, value in action.items() if key != "i" or not identified}, "j")
    if name is None:
        return Offer(name_of(features), features, has_id=False)
    return Offer(check_id(name, "c._multi._tag"), features, has_id=True)


def _any_case(holder: Json, name: str) -> Any:
    if name in holder:
        return holder[name]
    return next((value for key, value in holder.items() if key.lower() == name.lower()), None)


def _chosen(label: Label | None, actions: list[Json], event: Json, shared: Json) -> tuple[Label | None, int]:
    """The label, which may also stand in the chosen action's own object, and that action's index."""
    if label is not None:
        return label, _chosen_index(label, len(actions), event, shared)
    labelled = [(own, index) for index, action in enumerate(actions) if (own := json_label(action))]
    if len(labelled) > 1:
        raise FieldError("_label", "is on more than one action, but only the chosen one can have an outcome")
    return labelled[0] if labelled else (None, 0)


def _chosen_index(label: Label, count: int, event: Json, shared: Json) -> int:
    index, ranking = _any_case(event, "_labelIndex"), event.get("a")
    for field, number, first in (
        ("_labelIndex", _any_case(shared, "_labelIndex") if index is None else index, 0),
        ("_label_Action", label.action, 1),
        ("a", ranking[0] if type(ranking) is list and ranking else None, 1),
    ):
        if number is not None:
            if check_number(number, field) - first not in range(count):
                raise FieldError(field, f"is {number}, but {count} actions are offered, counted from {first}")
            return int(float(number)) - first
    raise FieldError("_labelIndex", "is missing, so the chosen action is not known")


def _chances(event: Json) -> dict[int, Any]:
    """The probabilities in `p`, by the actions' indexes."""
    ranking, chances = event.get("a"), event.get("p")
    if type(ranking) is not list or type(chances) is not list:
        return {}
    pairs = zip(ranking, chances, strict=False)
    return {number - 1: chance for number, chance in pairs if type(number) in (int, float)}


def _groups(actions: list[Json], offers: list[Offer], chances: dict[int, Any]) -> list[list[int]]:
    """The indexes that make up each candidate.

    An action that is listed twice is one candidate, but only if `p` gives both its chances, so that their sum is exact.
    """
    groups: list[list[int]] = []
    first_by_name: dict[str, list[int]] = {}
    for index, offer in enumerate(offers):
        group = first_by_name.setdefault(offer.name, [])
        is_repeat = bool(group) and actions[index] == actions[group[0]] and (offer.has_id or flatten(offer.features))
        if is_repeat and index in chances and group[0] in chances:
            group.append(index)
        elif group:
            groups.append([index])
        else:
            group.append(index)
            groups.append(group)
    return groups


def _propensity(label: Label, chances: dict[int, Any], index: int, group: list[int]) -> float | None:
    field, chance = "_label_probability", label.probability
    if chance is None:
        field, chance = "p", chances.get(index)
    if chance is None:
        return None
    repeats = sum(check_number(chances[other], "p") for other in group if other != index)
    return min(1.0, check_probability(chance, field) + repeats)


def _outcome(action: str, label: Label, propensity: float | None, event: Json) -> Json:
    outcome = {
        "action": action,
        "reward": 0.0 - check_number(label.cost, "_label_cost"),
        "propensity": propensity,
        "decision_id": event.get("EventId") or None,
        "time": event.get("Timestamp"),
        "weight": _weight(event.get("pdrop")),
    }
    return {field: value for field, value in outcome.items() if value is not None}


def _weight(dropped: Any) -> float | None:
    if dropped is None:
        return None
    if not 0 <= (share := check_number(dropped, "pdrop")) < 1:
        raise FieldError("pdrop", f"is {dropped}, but the share of rows dropped must be at least 0 and below 1")
    return float(f"{1 / (1 - share):.13g}")  # so that dropping 0.9 weighs 10, and not a hair more

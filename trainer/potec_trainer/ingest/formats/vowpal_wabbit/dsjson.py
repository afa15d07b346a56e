"""Reads Vowpal Wabbit's JSON: dsjson, which is also what Azure Personalizer exports, and the plainer --json.

A line of dsjson is an event. Its `c` holds the context's features, and the actions in a list `_multi`. `a` ranks the
actions by their numbers from 1, and `p` has their probabilities in that order. `_labelIndex` is the chosen action's
index from 0, and `_label_cost` is minus the reward. In --json, the line itself is what `c` would hold.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

from potec.checking import MAX_DEPTH, FieldError, check_id, check_number, check_object, check_probability
from potec.errors import InvalidInputError
from potec.namespaces import merge_namespaces
from potec.records import Json
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, Kind, Row, is_object_list
from potec_trainer.ingest.formats.vowpal_wabbit import labels
from potec_trainer.ingest.formats.vowpal_wabbit.candidates import (
    ListedAction,
    as_candidates,
    candidate_id,
    cb_decision,
    records_of_kind,
)
from potec_trainer.ingest.formats.vowpal_wabbit.labels import Label

OWN_RECORD_KEY = "_potec"  # An export keeps the record itself here, where Vowpal Wabbit passes over it.
TEXT_FEATURE = "_text"  # It holds words, and is the only feature whose name starts with `_`.


def is_dsjson_event(value: object) -> bool:
    if not isinstance(value, dict) or "context" in value:
        return False
    return (
        labels.has_json_label(value) or "RewardValue" in value or bool(_find(value, "_multi") or _find(value, "_slots"))
    )


def dsjson_records(rows: Iterator[Row], kind: Kind, report: ReadReport) -> Iterator[Row]:
    events = _events(rows, kind, report)
    return events if kind == "rewards" else records_of_kind(events, kind, report)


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
        elif kind == "logs" and event.get("_skipLearn") and OWN_RECORD_KEY not in event:
            report.skipped["decisions never activated (_skipLearn)"] += 1
        else:
            try:
                if kind == "logs":
                    _refuse_apprentice_mode(event, line)
                yield line, raw, _decision(event)
            except FieldError as error:
                yield line, raw, BadRow.of(error)


def _refuse_apprentice_mode(event: Json, line: int) -> None:
    """The whole file is refused, since the rows of that mode whose two costs happen to agree are just as wrong."""
    if event.get("_original_label_cost") is None or (label := labels.json_label(event)) is None:
        return
    original = check_number(event["_original_label_cost"], "_original_label_cost")
    cost = check_number(label.cost, "_label_cost")
    if not math.isclose(cost, original, rel_tol=1e-6):  # Either may have been rounded to 32 bits.
        raise InvalidInputError(
            f"line {line} has a _label_cost of {cost:zg} but an _original_label_cost of {original:zg}, "
            "as in Personalizer's apprentice mode. There your baseline was shown whatever the model chose, so the "
            "logged action was often not the one shown, and _label_cost says only whether the two matched. Import "
            "only the lines from the time in online mode; `potec import actions` takes this file as it is"
        )


def _decision(event: Json) -> Json:
    if type(own_record := event.get(OWN_RECORD_KEY)) is dict:
        return own_record | {"reward": _reward(event.get("_label_cost"))}
    example = check_object(_example(event), "c")
    _refuse_other_formats(event, example)
    context = _features(example, "FromUrl")
    label = labels.json_label(event) or labels.json_label(example)
    objects = _action_objects(example, event)
    if objects is None:
        return _cb_decision(context, label, event)
    if label is None:
        label, index = _label_among_actions(objects)
    else:
        index = _chosen_index(label, len(objects), event, example)

    probabilities = _probabilities(event)
    actions = _listed_actions(objects)
    groups = _group_repeats(objects, actions, probabilities)
    candidates = as_candidates([actions[group[0]] for group in groups])
    record: Json = {"context": context, "candidates": candidates}
    if label is None:
        return record
    chosen = next(number for number, group in enumerate(groups) if index in group)
    propensity = _propensity(label, probabilities, index, groups[chosen])
    return record | _outcome(candidate_id(candidates[chosen]), label, propensity, event)


def _example(event: Json) -> Any:
    """What holds the context and the actions: `c` in dsjson, and the object itself in --json."""
    inner = event.get("c")
    if type(inner) is dict and _find(inner, "_multi"):
        return inner
    if _find(event, "_multi") or "_label" in event:
        return event
    is_dsjson = type(inner) is dict or "_labelIndex" in event or _probabilities(event)
    return inner if is_dsjson else event


def _find(value: Any, key: str, depth: int = 0) -> list[Any]:
    """The values of a key such as `_multi`, which Vowpal Wabbit heeds inside any namespace."""
    found: list[Any] = []
    members = value.items() if type(value) is dict else (("", member) for member in value)
    for name, member in members:
        if name == key:
            found.append(member)
        elif type(member) in (dict, list) and not name.startswith("_") and depth < MAX_DEPTH:
            found += _find(member, key, depth + 1)
    return found


def _get_in_any_case(holder: Json, key: str) -> Any:
    if key in holder:
        return holder[key]
    return next((value for name, value in holder.items() if name.lower() == key.lower()), None)


def _refuse_other_formats(event: Json, example: Json) -> None:
    if _find(example, "_slots") or "_outcomes" in event:
        action_lists = [actions for actions in _find(example, "_multi") if type(actions) is list]
        raise FieldError(
            "_slots", f"marks {labels.unsupported(labels.SLATES if _find(action_lists, '_slot_id') else labels.CCB)}"
        )
    if "_label_ca" in event:
        raise FieldError("_label_ca", f"marks {labels.unsupported(labels.CONTINUOUS)}")


def _features(holder: Json, wrapper_key: str) -> Json:
    """Merges as the Personalizer routes do, so that a model trained on an export serves that service's clients."""
    wrapped = holder.get(wrapper_key)
    namespaces: Any = [wrapped] if type(wrapped) is dict else wrapped
    if not is_object_list(namespaces):
        return merge_namespaces([holder], keep=[TEXT_FEATURE])
    others = {name: value for name, value in holder.items() if name != wrapper_key}
    return merge_namespaces([others, *namespaces], keep=[TEXT_FEATURE])


def _action_objects(example: Json, event: Json) -> list[Json] | None:
    """The listed actions as the file has them. None for plain --cb, which lists none."""
    lists = [listed for listed in _find(example, "_multi") if listed is not None]
    if not lists and example is not event and type(event.get("a")) is list:  # The actions have only numbers.
        return [{"_tag": str(number)} for number in range(1, len(event["a"]) + 1)]
    if not lists and "_labelIndex" not in event:
        return None
    if not any(lists) or not all(map(is_object_list, lists)):
        raise FieldError("c._multi", "must list the offered actions as objects")
    return list(chain.from_iterable(lists))


def _cb_decision(context: Json, label: Label | None, event: Json) -> Json:
    if label is None:
        return cb_decision(context, ())
    action = check_id(label.action, "_label_Action")
    propensity = None if label.probability is None else check_probability(label.probability, "_label_probability")
    return cb_decision(context, label.available) | _outcome(action, label, propensity, event)


def _listed_actions(objects: list[Json]) -> list[ListedAction]:
    actions = list(map(_listed_action, objects))
    share_one_id = all(action.has_id and action.name == actions[0].name for action in actions)
    if share_one_id and any(action != actions[0] for action in actions):
        # A tag that different actions all carry is the decision's, and not theirs.
        return [ListedAction.without_id(action.features) for action in actions]
    return actions


def _listed_action(action: Json) -> ListedAction:
    """Its id is its `_tag`, or else `i.id`, where Personalizer keeps it."""
    name = _get_in_any_case(action, "_tag") or None
    if isinstance(action.get("i"), dict) and "id" in action["i"]:
        name = name or action["i"]["id"]
        action = {key: value for key, value in action.items() if key != "i"}
    features = _features(action, "j")
    if name is None:
        return ListedAction.without_id(features)
    return ListedAction(check_id(name, "c._multi._tag"), features)


def _label_among_actions(objects: list[Json]) -> tuple[Label | None, int]:
    """The label that stands in the chosen action's own object, and that action's index."""
    labelled = [(label, index) for index, label in enumerate(map(labels.json_label, objects)) if label]
    if len(labelled) > 1:
        raise FieldError("_label", "is on more than one action, but only the chosen one can have an outcome")
    return labelled[0] if labelled else (None, 0)


def _chosen_index(label: Label, count: int, event: Json, example: Json) -> int:
    ranking = event.get("a")
    for field, number, base in (
        ("_labelIndex", _get_in_any_case(event, "_labelIndex"), 0),
        ("_labelIndex", _get_in_any_case(example, "_labelIndex"), 0),
        ("_label_Action", label.action, 1),
        ("a", ranking[0] if type(ranking) is list and ranking else None, 1),
    ):
        if number is not None:
            if check_number(number, field) - base not in range(count):
                raise FieldError(field, f"is {number}, but {count} actions are offered, counted from {base}")
            return int(float(number)) - base
    raise FieldError("_labelIndex", "is missing, so the chosen action is not known")


def _probabilities(event: Json) -> dict[int, Any]:
    """The probabilities in `p`, by the actions' indexes."""
    if type(event.get("a")) is not list or type(event.get("p")) is not list:
        return {}
    pairs = zip(event["a"], event["p"], strict=False)
    return {number - 1: probability for number, probability in pairs if type(number) in (int, float)}


def _group_repeats(objects: list[Json], actions: list[ListedAction], probabilities: dict[int, Any]) -> list[list[int]]:
    """The indexes that make up each candidate.

    An action that is listed twice is one candidate, but only if `p` gives both probabilities, so their sum is exact.
    """
    groups: dict[int, list[int]] = {}  # by their first index
    first_with_name: dict[str, int] = {}
    for index, action in enumerate(actions):
        first = first_with_name.setdefault(action.name, index)
        is_repeat = first != index and objects[index] == objects[first] and action.is_identifiable
        if is_repeat and index in probabilities and first in probabilities:
            groups[first].append(index)
        else:
            groups[index] = [index]
    return list(groups.values())


def _propensity(label: Label, probabilities: dict[int, Any], index: int, group: list[int]) -> float | None:
    field = "p" if label.probability is None else "_label_probability"
    probability = probabilities.get(index) if label.probability is None else label.probability
    if probability is None:
        return None
    of_repeats = sum(check_number(probabilities[other], "p") for other in group if other != index)
    return min(1.0, check_probability(probability, field) + of_repeats)


def _outcome(action: str, label: Label, propensity: float | None, event: Json) -> Json:
    outcome = {
        "action": action,
        "reward": _reward(label.cost),
        "propensity": propensity,
        "decision_id": event.get("EventId") or None,
        "time": event.get("Timestamp"),
        "weight": _weight(event.get("pdrop")),
    }
    return {field: value for field, value in outcome.items() if value is not None}


def _reward(cost: Any) -> float:
    return 0.0 - check_number(cost, "_label_cost")  # Unlike the unary minus, this never gives -0.0.


def _weight(drop_probability: Any) -> float | None:
    """A row that survived subsampling stands for those that were dropped."""
    if drop_probability is None:
        return None
    share = check_number(drop_probability, "pdrop")
    if not 0 <= share < 1:
        raise FieldError(
            "pdrop", f"is {drop_probability}, but the share of rows dropped must be at least 0 and below 1"
        )
    return float(f"{1 / (1 - share):.13g}")  # Rounded, so that dropping 0.9 gives exactly 10.

"""Reads the labels of Vowpal Wabbit's contextual bandits, in text and in JSON, and names its other kinds of label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from potec.checking import FieldError, check_number
from potec.records import Json

CCB = "conditional contextual bandits (CCB, --ccb_explore_adf)"
SLATES = "slates (--slates)"
CONTINUOUS = "continuous actions (--cats)"
COST_SENSITIVE = "cost-sensitive classification (--csoaa, --csoaa_ldf)"
_OUTCOME = re.compile(r"[^\s:]+:[-+.\deE]+:[-+.\deE]+")


@dataclass(frozen=True, slots=True)
class Label:
    """The chosen action, its cost and its probability. In JSON they are unchecked, just as the file has them."""

    action: Any
    cost: Any
    probability: Any
    available: tuple[str, ...] = ()  # every action that a text label lists, the chosen one too


def unsupported(what: str) -> str:
    return (
        f"Vowpal Wabbit's format for {what}, which is not supported; "
        "only logs of one action chosen from several (--cb, --cb_adf) can be imported"
    )


def text_label(words: Sequence[str]) -> Label | None:
    """Reads `action:cost:probability`, perhaps among the bare names of other actions. None if no word has a cost."""
    with_cost = [word for word in words if ":" in word]
    if not with_cost:
        return None
    if len(with_cost) > 1:
        raise FieldError("label", "gives a cost to more than one action, but only the chosen one can have an outcome")
    action, cost, *rest = with_cost[0].split(":", 2)
    probability = check_number(rest[0], "probability") if rest else None
    return Label(_action_id(action), check_number(cost, "cost"), probability, available_actions(words))


def available_actions(words: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(_action_id(word.partition(":")[0]) for word in words))


def _action_id(word: str) -> str:
    """Actions are numbers, so 01 is 1, unless --named_labels gave them names."""
    return (word.lstrip("0") or "0") if word.isdigit() else word


def json_label(holder: Json) -> Label | None:
    """Reads `_label_cost` and its siblings, or `_label` as an object or as text. Their names may be in any case."""
    label = holder.get("_label")
    if type(label) is str:
        return text_label(label.split())
    parts = {name.lower(): value for name, value in label.items()} if type(label) is dict else {}
    parts |= {name.lower().removeprefix("_label_"): v for name, v in holder.items() if name.startswith("_label_")}
    if parts.get("cost") is None:
        return None
    return Label(parts.get("action"), parts["cost"], parts.get("probability"))


def has_json_label(holder: Json) -> bool:
    """A bare `_label` does not count, since anyone's table may have such a column."""
    label = holder.get("_label")
    if type(label) is str and any(map(_OUTCOME.fullmatch, label.split())):
        return True
    if type(label) is dict and "cost" in map(str.lower, label):
        return True
    return any(name.lower() in ("_label_cost", "_label_ca") for name in holder)

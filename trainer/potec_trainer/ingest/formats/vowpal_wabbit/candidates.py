"""What Vowpal Wabbit's two formats share: each decision lists its candidate actions, often without ids."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import orjson

from potec.features.values import as_category, flatten
from potec.records import Json
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, Kind, Row

_MAX_NAME_LENGTH = 120


class ListedAction(NamedTuple):
    """One action as a decision lists it."""

    name: str
    features: Json
    has_id: bool = True

    @classmethod
    def without_id(cls, features: Json) -> "ListedAction":
        """Its name is one that equal features share in any order. It is readable where that is unambiguous."""
        leaves = sorted(flatten(features).items())
        words = [path if value == 1 and value is not True else f"{path}={as_category(value)}" for path, value in leaves]
        name = " ".join(words)
        unambiguous = name.split() == words and all(type(value) is not list and "=" not in key for key, value in leaves)
        if not (unambiguous and name.isprintable() and 0 < len(name) <= _MAX_NAME_LENGTH):
            name = hashlib.blake2b(orjson.dumps(leaves), digest_size=12).hexdigest()
        return cls(name, features, has_id=False)

    @property
    def is_identifiable(self) -> bool:
        return self.has_id or bool(flatten(self.features))


def candidate_id(candidate: Json | str) -> str:
    return candidate if isinstance(candidate, str) else str(candidate["action"])


def as_candidates(actions: Sequence[ListedAction]) -> list[Json | str]:
    """A candidate for each listed action, and no id twice: a logged probability is that of one entry alone."""
    ids = [action.name for action in actions]
    if len(set(ids)) < len(ids):
        ids = _distinct_ids(actions)
    return [
        {"action": action_id, "features": action.features} if action.features or not action.has_id else action_id
        for action_id, action in zip(ids, actions, strict=True)
    ]


def _distinct_ids(actions: Sequence[ListedAction]) -> list[str]:
    """Actions with neither id nor features are named by position. Any other repeated name is numbered, as in `a#2`."""
    ids = [action.name if action.is_identifiable else str(position) for position, action in enumerate(actions, 1)]
    taken = set(ids)
    uses: Counter[str] = Counter()
    for index, name in enumerate(ids):
        uses[name] += 1
        if uses[name] > 1:
            while f"{name}#{uses[name]}" in taken:
                uses[name] += 1
            ids[index] = f"{name}#{uses[name]}"
    return ids


def cb_decision(context: Json, available: Sequence[str]) -> Json:
    """A decision of the plain --cb format. A label that names one action alone leaves every action eligible."""
    return {"context": context} | ({"candidates": list(available)} if len(available) > 1 else {})


def records_of_kind(decisions: Iterator[Row], kind: Kind, report: ReadReport) -> Iterator[Row]:
    """Takes from the decisions what was asked for: their logs, their requests, or each of their actions once."""
    actions: dict[str, Json | str] = {}
    for line, raw, decision in decisions:
        if isinstance(decision, BadRow):
            yield line, raw, decision
        elif kind == "contexts":
            yield line, raw, {field: decision[field] for field in ("context", "candidates") if field in decision}
        elif kind == "actions":
            actions.update((candidate_id(candidate), candidate) for candidate in decision.get("candidates", ()))
            if "action" in decision:  # The plain --cb format need not list its candidates.
                actions.setdefault(decision["action"], decision["action"])
        elif "reward" in decision:
            yield line, raw, decision
        else:
            report.skipped["decisions without an outcome"] += 1
    for number, candidate in enumerate(actions.values(), 1):
        report.unit = "action"
        record = {"action": candidate} if isinstance(candidate, str) else dict(candidate)
        yield number, orjson.dumps(record), record

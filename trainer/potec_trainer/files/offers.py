"""What Vowpal Wabbit's two formats share: a decision lists the actions on offer, often with no ids."""

import hashlib
from collections.abc import Iterator

import orjson

from potec.features.values import as_category, flatten
from potec.records import Json
from potec_trainer.files.rows import BadRow, Description, Kind, Row

_LONGEST_NAME = 120


def name_of(features: Json) -> str:
    """An id that equal features share, in whatever order they come. It is readable where that is unambiguous."""
    leaves = sorted(flatten(features).items())
    words = [path if value == 1 and value is not True else f"{path}={as_category(value)}" for path, value in leaves]
    name = " ".join(words)
    simple = all(type(value) is not list and "=" not in path for path, value in leaves) and name.split() == words
    if simple and name.isprintable() and 0 < len(name) <= _LONGEST_NAME:
        return name
    return hashlib.blake2b(orjson.dumps(leaves), digest_size=12).hexdigest()


def id_of(candidate: Json | str) -> str:
    return candidate if isinstance(candidate, str) else str(candidate["action"])


def distinct(candidates: list[Json | str]) -> list[Json | str]:
    return list({id_of(candidate): candidate for candidate in candidates}.values())


def as_kind(decisions: Iterator[Row], kind: Kind, description: Description) -> Iterator[Row]:
    """Takes from each decision what was asked for: its log, its request, or the actions that are new in it."""
    known: dict[str, Json | str] = {}
    for line, raw, decision in decisions:
        if isinstance(decision, BadRow):
            yield line, raw, decision
        elif kind == "contexts":
            yield line, raw, {field: decision[field] for field in ("context", "candidates") if field in decision}
        elif kind == "actions":
            known.update((id_of(candidate), candidate) for candidate in decision.get("candidates", ()))
        elif "reward" in decision:
            yield line, raw, decision
        else:
            description.skipped["decisions without an outcome"] += 1
    for number, candidate in enumerate(known.values(), 1):
        description.unit = "action"
        record = {"action": candidate} if isinstance(candidate, str) else dict(candidate)
        yield number, orjson.dumps(record), record

"""What Vowpal Wabbit's two formats share: a decision lists the actions on offer, often with no ids."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import orjson

from potec.features.values import as_category, flatten
from potec.records import Json
from potec_trainer.ingest.formats.rows import BadRow, Kind, ReadReport, Row

_MAX_NAME_LENGTH = 120


class Offer(NamedTuple):
    """One action as a decision lists it."""

    name: str
    features: Json
    has_id: bool  # otherwise it is named for its features


def name_of(features: Json) -> str:
    """An id that equal features share, in whatever order they come. It is readable where that is unambiguous."""
    leaves = sorted(flatten(features).items())
    words = [path if value == 1 and value is not True else f"{path}={as_category(value)}" for path, value in leaves]
    name = " ".join(words)
    simple = all(type(value) is not list and "=" not in path for path, value in leaves) and name.split() == words
    if simple and name.isprintable() and 0 < len(name) <= _MAX_NAME_LENGTH:
        return name
    return hashlib.blake2b(orjson.dumps(leaves), digest_size=12).hexdigest()


def id_of(candidate: Json | str) -> str:
    return candidate if isinstance(candidate, str) else str(candidate["action"])


def as_candidates(offers: Sequence[Offer]) -> list[Json | str]:
    """A candidate for each offer, and no id twice: a logged probability is that of one offer alone."""
    names = [offer.name for offer in offers]
    if len(set(names)) < len(names):
        names = _distinct_names(offers)
    return [
        {"action": name, "features": offer.features} if offer.features or not offer.has_id else name
        for name, offer in zip(names, offers, strict=True)
    ]


def _distinct_names(offers: Sequence[Offer]) -> list[str]:
    """Actions with neither id nor features are named by position. Any other repeated name is numbered, as in `a#2`."""
    names = [
        offer.name if offer.has_id or flatten(offer.features) else str(position)
        for position, offer in enumerate(offers, 1)
    ]
    taken = set(names)
    uses: Counter[str] = Counter()
    for index, name in enumerate(names):
        uses[name] += 1
        if uses[name] > 1:
            while f"{name}#{uses[name]}" in taken:
                uses[name] += 1
            names[index] = f"{name}#{uses[name]}"
    return names


def plain_decision(context: Json, available: Sequence[str]) -> Json:
    """A decision of the plain --cb format. A label that names one action alone leaves every action available."""
    return {"context": context} | ({"candidates": list(available)} if len(available) > 1 else {})


def as_kind(decisions: Iterator[Row], kind: Kind, report: ReadReport) -> Iterator[Row]:
    """Takes from each decision what was asked for: its log, its request, or the actions that are new in it."""
    known: dict[str, Json | str] = {}
    for line, raw, decision in decisions:
        if isinstance(decision, BadRow):
            yield line, raw, decision
        elif kind == "contexts":
            yield line, raw, {field: decision[field] for field in ("context", "candidates") if field in decision}
        elif kind == "actions":
            known.update((id_of(candidate), candidate) for candidate in decision.get("candidates", ()))
            if "action" in decision:  # the plain --cb format need not list its candidates
                known.setdefault(decision["action"], decision["action"])
        elif "reward" in decision:
            yield line, raw, decision
        else:
            report.skipped["decisions without an outcome"] += 1
    for number, candidate in enumerate(known.values(), 1):
        report.unit = "action"
        record = {"action": candidate} if isinstance(candidate, str) else dict(candidate)
        yield number, orjson.dumps(record), record

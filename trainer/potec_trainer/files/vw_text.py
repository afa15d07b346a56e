"""Reads Vowpal Wabbit's text format for --cb_adf."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from potec.checking import FieldError, check_number
from potec.errors import InvalidInputError
from potec.records import Json
from potec_trainer.files.decoding import NOT_UTF8, is_utf8, lines, too_long
from potec_trainer.files.offers import as_kind, distinct, id_of, name_of
from potec_trainer.files.rows import MB, BadRow, Description, Kind, ReadOptions, Row

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def vw_records(chunks: Iterable[bytes], kind: Kind, options: ReadOptions, description: Description) -> Iterator[Row]:
    if kind == "rewards":
        raise InvalidInputError("is Vowpal Wabbit text, whose decisions have no ids; import it as logs")
    return as_kind(_decisions(chunks, options), kind, description)


def _decisions(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[Row]:
    for number, block in _blocks(chunks, options):
        raw = b"\n".join(block)
        try:
            yield number, raw, _decision(raw.decode().split("\n")) if is_utf8(raw) else NOT_UTF8
        except FieldError as error:
            yield number, raw, BadRow(error.cause, error.field)


def _blocks(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[tuple[int, list[bytes]]]:
    start, size = 0, 0
    block: list[bytes] = []
    for number, line in enumerate(lines(chunks, options), 1):
        if not line.strip():
            if block:
                yield start, block
            block, size = [], 0
        elif not line.startswith((b"#", b"```")):
            start = start if block else number
            block.append(line)
            if (size := size + len(line)) > options.max_line_mb * MB:
                raise too_long(start, options)
    if block:
        yield start, block


def _decision(block: list[str]) -> Json:
    record: Json = {"context": {}}
    offered: list[Json | str] = []
    for place, line in enumerate(block):
        before, bar, features = line.partition("|")
        label = next(iter(before.split()), "")
        if not bar:
            raise FieldError(f"line {place + 1} of the decision", "has no | before its features; it may be cut off")
        if label == "shared":
            if place:
                raise FieldError("shared", "comes in the middle of a decision; a blank line must end the one before")
            record["context"] = _features(features)
            continue
        offered.append(_candidate(features))
        is_tag = label.startswith("'") or (label == before.lstrip() and label.count(":") != 2)
        if label and not is_tag and not label.isdigit():
            if "reward" in record:
                raise FieldError("label", "is on more than one action; a blank line must end each decision")
            record |= {"action": id_of(offered[-1]), **_outcome(label)}
    if not offered:
        raise FieldError("shared", "is followed by no action; the decision may be cut off")
    return record | {"candidates": distinct(offered)}


def _outcome(label: str) -> Json:
    if ":" not in label:
        raise FieldError("label", f"must be `shared` or number:cost:probability, not {label[:40]!r}")
    _, cost, *rest = label.split(":", 2)
    outcome = {"reward": 0.0 - check_number(cost, "cost")}
    return outcome | ({"propensity": check_number(rest[0], "probability")} if rest else {})


@lru_cache(maxsize=2**14)
def _candidate(text: str) -> Json:
    features = _features(text)
    return {"action": name_of(features), "features": features}


def _features(text: str) -> Json:
    """Each named namespace is an object. `colour=red` is a category; any other feature is a number, by default 1."""
    spaces: dict[str, Json] = {"": {}}
    for part in text.split("|"):
        heading, *tokens = re.split(r"[ \t]+", part.rstrip(" \t"))
        space, _, scale = heading.partition(":")
        factor = check_number(scale, f"namespace {space}") if scale else 1
        for place, token in enumerate(tokens):
            _add(spaces.setdefault(space, {}), *_feature(token, place, factor))
    features = spaces.pop("")
    for space, members in spaces.items():
        features |= {f"{space}.{name}": v for name, v in members.items()} if space in features else {space: members}
    return features


def _feature(token: str, place: int, factor: float) -> tuple[str, Any]:
    name, colon, value = token.rpartition(":")
    if colon and _NUMBER.fullmatch(value):
        return name or str(place), factor * check_number(value, name)
    if factor == 1 and (pair := re.fullmatch(r"([^=:]+)[=:](.+)", token)):
        return pair[1], pair[2]
    return token, factor


def _add(features: Json, name: str, value: Any) -> None:
    if (earlier := features.get(name)) is None:
        features[name] = value
    elif isinstance(earlier, (int, float)) and not isinstance(value, str):
        features[name] = check_number(earlier + value, name)
    else:
        features[name] = sorted([*(earlier if type(earlier) is list else [earlier]), value], key=str)

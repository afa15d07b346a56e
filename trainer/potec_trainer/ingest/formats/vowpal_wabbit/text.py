"""Reads Vowpal Wabbit's text formats: --cb_adf, with a line for each action, and --cb, with one for each decision."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from potec.checking import FieldError, check_number
from potec.errors import InvalidInputError
from potec.records import Json
from potec_trainer.ingest.formats.rows import MB, SAMPLE, BadRow, Kind, ReadOptions, ReadReport, Row
from potec_trainer.ingest.formats.streams.decoding import NOT_UTF8, is_utf8, lines, too_long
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
    COST_SENSITIVE,
    SLATES,
    Label,
    listed_actions,
    text_label,
    unsupported,
)

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_COMMENTS = (b"#", b"```")
_OTHER_FORMATS = {"ccb": CCB, "slates": SLATES, "ca": CONTINUOUS}
_Block = tuple[int, list[bytes]]  # the number of its first line, and its lines


class _Line(NamedTuple):
    words: tuple[str, ...]  # of the label
    costed: tuple[str, ...]  # those of the words that have a cost
    tag: str
    is_shared: bool
    features: str | None  # None where the line has no bar


def vw_records(chunks: Iterable[bytes], kind: Kind, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    if kind == "rewards":
        raise InvalidInputError("is Vowpal Wabbit text, whose decisions have no ids; import it as logs")
    chunks = iter(chunks)
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    sample = _first_blocks(head, options)
    if _is_cost_sensitive(sample):
        raise InvalidInputError(f"is in {unsupported(COST_SENSITIVE)}")
    if _is_plain(sample):
        report.note("read as --cb: each line is a decision, and its label names the action")
        decisions = _decisions(_single_lines(chunks, options), _plain_decision)
    else:
        decisions = _decisions(_blocks(chunks, options), _adf_decision)
    return as_kind(decisions, kind, report)


def _first_blocks(head: bytes, options: ReadOptions) -> list[list[_Line]]:
    start = b"\n".join(head.splitlines()[:SAMPLE])
    return [[_split(line.decode(errors="replace")) for line in block] for _, block in _blocks([start], options)]


def _is_cost_sensitive(blocks: list[list[_Line]]) -> bool:
    """Whether decisions give costs to several actions, and none has a probability."""
    costed = [line.costed for block in blocks for line in block if line.costed]
    if not costed or any(word.count(":") > 1 for words in costed for word in words):
        return False
    on_one_line = any(len(words) > 1 for words in costed)
    on_each_line = all(len(block) > 1 and all(line.costed or line.is_shared for line in block) for block in blocks)
    return on_one_line or (on_each_line and len(blocks) > 1)


def _is_plain(blocks: list[list[_Line]]) -> bool:
    """Tells --cb from --cb_adf. A file does not say which it is: Vowpal Wabbit is told by a flag."""
    every_line = [line for block in blocks for line in block]
    if any(line.is_shared for line in every_line):
        return False
    if any(len(line.words) > 1 and line.words[0].isdigit() for line in every_line):
        return True  # only --cb lists the available actions
    labelled = [line for line in every_line if line.costed]
    if all(line.costed[0].startswith("0:") for line in labelled):
        return False  # the number means nothing in --cb_adf, where it is usually 0
    if any(len(block) > 1 for block in blocks) and all(
        sum(bool(line.costed) for line in block) <= 1 for block in blocks
    ):
        return False  # blank lines part the labels, as --cb_adf requires
    # A decision of --cb_adf has one label and at least one line without, even if its blank line was lost.
    return len(labelled) > len(every_line) - len(labelled)


def _decisions(blocks: Iterator[_Block], read: Callable[[list[_Line]], Json]) -> Iterator[Row]:
    for number, block in blocks:
        raw = b"\n".join(block)
        try:
            yield number, raw, read([_split(line.decode()) for line in block]) if is_utf8(raw) else NOT_UTF8
        except FieldError as error:
            yield number, raw, BadRow(error.cause, error.field)


def _single_lines(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[_Block]:
    for number, line in enumerate(lines(chunks, options), 1):
        if line.strip() and not line.startswith(_COMMENTS):
            yield number, [line]


def _blocks(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[_Block]:
    start, size = 0, 0
    block: list[bytes] = []
    for number, line in enumerate(lines(chunks, options), 1):
        if not line.strip():
            if block:
                yield start, block
            block, size = [], 0
        elif not line.startswith(_COMMENTS):
            start = start if block else number
            block.append(line)
            if (size := size + len(line)) > options.max_line_mb * MB:
                raise too_long(start, options)
    if block:
        yield start, block


def _split(line: str) -> _Line:
    before, bar, features = line.partition("|")
    if not before:  # as on most lines
        return _Line((), (), "", False, features if bar else None)
    words, tag = _label_and_tag(before)
    costed = tuple(word for word in words if ":" in word)
    return _Line(words, costed, tag, words[:1] == ("shared",), features if bar else None)


def _label_and_tag(before: str) -> tuple[tuple[str, ...], str]:
    """The last word before the bar is a tag if it starts with an apostrophe, or touches the bar."""
    words = before.split()
    if len(words) > 1 and words[0] in _OTHER_FORMATS:
        raise InvalidInputError(f"is in {unsupported(_OTHER_FORMATS[words[0]])}")
    tag = ""
    if words:
        last = words[-1]
        # Vowpal Wabbit would take even `shared|` or `0:1:0.5|` for a tag, but their writer meant a label.
        is_label = words == ["shared"] or _is_outcome(last)
        if last.startswith("'") or not (is_label or before[-1].isspace()):
            tag = words.pop().removeprefix("'")
    return tuple(words), tag


def _is_outcome(word: str) -> bool:
    """Whether a word is meant as action:cost:probability, unlike a tag such as urn:sku:17."""
    action, *numbers = word.split(":")
    return len(numbers) == 2 and (action.isdigit() or all(map(_NUMBER.fullmatch, numbers)))


def _plain_decision(block: list[_Line]) -> Json:
    [line] = block
    if line.features is None:
        raise FieldError("the line", "has no | before its features; it may be cut off")
    if line.is_shared:
        raise FieldError("shared", "belongs to --cb_adf, but the file starts as --cb; import the two parts apart")
    available = listed_actions(line.words)
    if len({action.isdigit() for action in available}) > 1:
        raise FieldError("label", "mixes numbers of actions with other words; a tag needs an apostrophe before it")
    record = plain_decision(_features(line.features), available)
    label = text_label(line.words)
    return record if label is None else record | _outcome(label.action, label)


def _adf_decision(block: list[_Line]) -> Json:
    context: Json = {}
    offers: list[Offer] = []
    labels: dict[int, Label] = {}  # by the action's index
    tags_are_ids = _tags_are_ids([line.tag for line in block if not line.is_shared])
    for index, line in enumerate(block):
        if line.features is None:
            raise FieldError(f"line {index + 1} of the decision", "has no | before its features; it may be cut off")
        if line.is_shared:
            if index:
                raise FieldError("shared", "comes in the middle of a decision; a blank line must end the one before")
            context = _features(line.features)
            continue
        if line.words and (label := _adf_label(line)):
            labels[len(offers)] = label
        offer = _offer(line.features)
        offers.append(Offer(line.tag, offer.features, has_id=True) if line.tag and tags_are_ids else offer)
    if not offers:
        raise FieldError("shared", "is followed by no action; the decision may be cut off")
    if len(labels) > 1:
        raise FieldError(
            "label",
            "is on more than one action; in --cb_adf a blank line must end each decision, "
            "and a --cb file is known by a label on most of its lines",
        )
    candidates = as_candidates(offers)
    record: Json = {"context": context}
    for index, label in labels.items():
        record |= _outcome(id_of(candidates[index]), label)
    return record | {"candidates": candidates}


def _tags_are_ids(tags: list[str]) -> bool:
    """One tag among several actions, on the chosen line or on all, is the decision's and not an action's."""
    return len(tags) == 1 or len(set(filter(None, tags))) > 1


def _adf_label(line: _Line) -> Label | None:
    if not line.costed and not line.words[0].isdigit():
        raise FieldError("label", f"must be `shared`, number:cost:probability or a 'tag, not {line.words[0][:40]!r}")
    return text_label(line.words)


def _outcome(action: str, label: Label) -> Json:
    outcome = {"action": action, "reward": 0.0 - label.cost}
    return outcome if label.probability is None else outcome | {"propensity": label.probability}


@lru_cache(maxsize=2**14)
def _offer(text: str) -> Offer:
    features = _features(text)
    return Offer(name_of(features), features, has_id=False)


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

"""Reads Vowpal Wabbit's text formats: --cb_adf, with a line for each action, and --cb, with one for each decision.

A line is `label 'tag |namespace feature feature:value |namespace ...`, and a label is `action:cost:probability`. In
--cb_adf, a decision is a block of lines, which may start with a line labelled `shared` that holds the context.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from potec.checking import FieldError, check_number
from potec.errors import InvalidInputError
from potec.records import Json
from potec_trainer.ingest.formats.options import MB, ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import SAMPLE_ROWS, BadRow, Kind, Row
from potec_trainer.ingest.formats.streams.decoding import NOT_UTF8, is_utf8, split_lines, too_long_error
from potec_trainer.ingest.formats.vowpal_wabbit import labels
from potec_trainer.ingest.formats.vowpal_wabbit.candidates import (
    ListedAction,
    as_candidates,
    candidate_id,
    cb_decision,
    records_of_kind,
)
from potec_trainer.ingest.formats.vowpal_wabbit.labels import Label

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_COMMENTS = (b"#", b"```")
_OTHER_FORMATS = {"ccb": labels.CCB, "slates": labels.SLATES, "ca": labels.CONTINUOUS}
_Block = tuple[int, list[bytes]]  # the number of its first line, and its lines


class _Line(NamedTuple):
    words: tuple[str, ...]  # of the label
    with_cost: tuple[str, ...]  # those of the words that have a cost
    tag: str
    is_shared: bool
    features: str | None  # None where the line has no bar


def vw_records(
    head: bytes, chunks: Iterable[bytes], kind: Kind, options: ReadOptions, report: ReadReport
) -> Iterator[Row]:
    """`head` is the first of the chunks, and decides which of the two formats they are in."""
    if kind == "rewards":
        raise InvalidInputError("is Vowpal Wabbit text, whose decisions have no ids; import it as logs")
    sample = _first_blocks(head, options)
    if _is_cost_sensitive(sample):
        raise InvalidInputError(f"is in {labels.unsupported(labels.COST_SENSITIVE)}")
    if _is_cb(sample):
        report.note("read as --cb: each line is a decision, and its label names the action")
        decisions = _decisions(_line_blocks(chunks, options), _cb_decision)
    else:
        decisions = _decisions(_blocks(chunks, options), _adf_decision)
    return records_of_kind(decisions, kind, report)


def _first_blocks(head: bytes, options: ReadOptions) -> list[list[_Line]]:
    start = b"\n".join(head.splitlines()[:SAMPLE_ROWS])
    return [[_parse_line(line.decode(errors="replace")) for line in block] for _, block in _blocks([start], options)]


def _is_cost_sensitive(blocks: list[list[_Line]]) -> bool:
    """Whether decisions give costs to several actions, and none has a probability."""
    with_cost = [line.with_cost for block in blocks for line in block if line.with_cost]
    if not with_cost or any(word.count(":") > 1 for words in with_cost for word in words):
        return False
    on_one_line = any(len(words) > 1 for words in with_cost)
    on_each_line = all(len(block) > 1 and all(line.with_cost or line.is_shared for line in block) for block in blocks)
    return on_one_line or (on_each_line and len(blocks) > 1)


def _is_cb(blocks: list[list[_Line]]) -> bool:
    """Tells --cb from --cb_adf. A file does not say which it is: Vowpal Wabbit is told by a flag."""
    lines = [line for block in blocks for line in block]
    if any(line.is_shared for line in lines):
        return False
    if any(len(line.words) > 1 and line.words[0].isdigit() for line in lines):
        return True  # Only --cb lists the available actions.
    labelled = [line for line in lines if line.with_cost]
    if all(line.with_cost[0].startswith("0:") for line in labelled):
        return False  # The number means nothing in --cb_adf, where it is usually 0.
    max_labels_in_block = max(sum(bool(line.with_cost) for line in block) for block in blocks)
    if max_labels_in_block == 1 and any(len(block) > 1 for block in blocks):
        return False  # Blank lines part the labels, as --cb_adf requires.
    # A decision of --cb_adf has one label and at least one line without, even if its blank line was lost.
    return len(labelled) > len(lines) - len(labelled)


def _decisions(blocks: Iterator[_Block], read: Callable[[list[_Line]], Json]) -> Iterator[Row]:
    for number, block in blocks:
        raw = b"\n".join(block)
        try:
            yield number, raw, read([_parse_line(line.decode()) for line in block]) if is_utf8(raw) else NOT_UTF8
        except FieldError as error:
            yield number, raw, BadRow.of(error)


def _line_blocks(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[_Block]:
    for number, line in enumerate(split_lines(chunks, options), 1):
        if line.strip() and not line.startswith(_COMMENTS):
            yield number, [line]


def _blocks(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[_Block]:
    """The runs of lines between blank ones."""
    start = size = 0
    block: list[bytes] = []
    for number, line in enumerate(split_lines(chunks, options), 1):
        if not line.strip():
            if block:
                yield start, block
            block = []
            size = 0
        elif not line.startswith(_COMMENTS):
            start = start if block else number
            block.append(line)
            size += len(line)
            if size > options.max_line_mb * MB:
                raise too_long_error(start, options)
    if block:
        yield start, block


def _parse_line(line: str) -> _Line:
    before, bar, features = line.partition("|")
    if not before:  # as on most lines
        return _Line((), (), "", False, features if bar else None)
    words, tag = _label_and_tag(before)
    with_cost = tuple(word for word in words if ":" in word)
    return _Line(words, with_cost, tag, words[:1] == ("shared",), features if bar else None)


def _label_and_tag(before: str) -> tuple[tuple[str, ...], str]:
    """The last word before the bar is a tag if it starts with an apostrophe, or touches the bar."""
    words = before.split()
    if len(words) > 1 and words[0] in _OTHER_FORMATS:
        raise InvalidInputError(f"is in {labels.unsupported(_OTHER_FORMATS[words[0]])}")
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


def _cb_decision(block: list[_Line]) -> Json:
    [line] = block
    if line.features is None:
        raise FieldError("the line", "has no | before its features; it may be cut off")
    if line.is_shared:
        raise FieldError("shared", "belongs to --cb_adf, but the file starts as --cb; import the two parts apart")
    available = labels.available_actions(line.words)
    if len({action.isdigit() for action in available}) > 1:
        raise FieldError("label", "mixes numbers of actions with other words; a tag needs an apostrophe before it")
    record = cb_decision(_features(line.features), available)
    label = labels.text_label(line.words)
    return record if label is None else record | _outcome(label.action, label)


def _adf_decision(block: list[_Line]) -> Json:
    context: Json = {}
    actions: list[ListedAction] = []
    label_at: dict[int, Label] = {}  # by the action's index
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
            label_at[len(actions)] = label
        action = _untagged_action(line.features)
        actions.append(ListedAction(line.tag, action.features) if line.tag and tags_are_ids else action)
    if not actions:
        raise FieldError("shared", "is followed by no action; the decision may be cut off")
    if len(label_at) > 1:
        raise FieldError(
            "label",
            "is on more than one action; in --cb_adf a blank line must end each decision, "
            "and a --cb file is known by a label on most of its lines",
        )
    candidates = as_candidates(actions)
    record: Json = {"context": context}
    for index, label in label_at.items():
        record |= _outcome(candidate_id(candidates[index]), label)
    return record | {"candidates": candidates}


def _tags_are_ids(tags: list[str]) -> bool:
    """One tag among several actions, on the chosen line or on all, is the decision's and not an action's."""
    return len(tags) == 1 or len(set(filter(None, tags))) > 1


def _adf_label(line: _Line) -> Label | None:
    if not line.with_cost and not line.words[0].isdigit():
        raise FieldError("label", f"must be `shared`, number:cost:probability or a 'tag, not {line.words[0][:40]!r}")
    return labels.text_label(line.words)


def _outcome(action: str, label: Label) -> Json:
    outcome = {"action": action, "reward": 0.0 - label.cost}
    return outcome if label.probability is None else outcome | {"propensity": label.probability}


@lru_cache(maxsize=2**14)
def _untagged_action(text: str) -> ListedAction:
    return ListedAction.without_id(_features(text))


def _features(text: str) -> Json:
    """Each named namespace is an object. `colour=red` is a category; any other feature is a number, by default 1."""
    namespaces: dict[str, Json] = {"": {}}
    for part in text.split("|"):
        heading, *tokens = re.split(r"[ \t]+", part.rstrip(" \t"))
        namespace, _, scale = heading.partition(":")
        factor = check_number(scale, f"namespace {namespace}") if scale else 1
        for index, token in enumerate(tokens):
            _add_feature(namespaces.setdefault(namespace, {}), *_feature(token, index, factor))
    features = namespaces.pop("")
    for namespace, members in namespaces.items():
        if namespace in features:  # A feature outside any namespace has the same name.
            features |= {f"{namespace}.{name}": value for name, value in members.items()}
        else:
            features[namespace] = members
    return features


def _feature(token: str, index: int, factor: float) -> tuple[str, Any]:
    name, colon, value = token.rpartition(":")
    if colon and _NUMBER.fullmatch(value):
        return name or str(index), factor * check_number(value, name)
    if factor == 1 and (pair := re.fullmatch(r"([^=:]+)[=:](.+)", token)):
        return pair[1], pair[2]
    return token, factor


def _add_feature(features: Json, name: str, value: Any) -> None:
    """The numbers of a repeated feature are summed, and its categories are listed."""
    if (earlier := features.get(name)) is None:
        features[name] = value
    elif isinstance(earlier, (int, float)) and not isinstance(value, str):
        features[name] = check_number(earlier + value, name)
    else:
        features[name] = sorted([*(earlier if type(earlier) is list else [earlier]), value], key=str)

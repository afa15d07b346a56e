"""Reads multi-label data: the Extreme Classification Repository's text format, or JSON Lines with "labels"."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from potec.checking import check_id, check_number, check_object
from potec.errors import InvalidInputError
from potec.records import Json

MIN_DOCUMENTS = 200
MIN_LABELS = 3
_OPENERS: dict[str, Callable[..., Any]] = {".xz": lzma.open, ".gz": gzip.open, ".bz2": bz2.open}
_HEADER = re.compile(r"\s*(\d+)\s+\d+\s+\d+\s*", re.ASCII)  # documents, features, labels


class Document(NamedTuple):
    context: Json
    labels: list[str]


def read_documents(paths: Sequence[Path]) -> list[Document]:
    documents = [document for path in paths for document in _read(path)]
    labels = {label for document in documents for label in document.labels}
    if len(documents) < MIN_DOCUMENTS or len(labels) < MIN_LABELS:
        raise InvalidInputError(
            f"The data has {len(documents)} documents and {len(labels)} labels. "
            f"An experiment needs {MIN_DOCUMENTS} documents and {MIN_LABELS} labels."
        )
    return documents


def _read(path: Path) -> Iterator[Document]:
    expected = None  # the number of documents, if the first line gives it
    found = 0
    for number, line in enumerate(_lines(path), 1):
        if number == 1 and (header := _HEADER.fullmatch(line)):
            expected = int(header[1])
        elif line.strip():
            found += 1
            try:
                yield _from_json(line) if line.lstrip().startswith("{") else _from_text(line)
            except (InvalidInputError, orjson.JSONDecodeError) as error:
                raise InvalidInputError(f"{path}, line {number}: {error}") from None
        elif expected is not None and found < expected:
            found += 1  # a document with neither labels nor features
    if expected not in (None, found):
        raise InvalidInputError(f"{path} has {found} documents, and its first line says {expected}. Is it cut off?")


def _lines(path: Path) -> Iterator[str]:
    with _OPENERS.get(path.suffix, open)(path, "rt", encoding="utf-8-sig") as lines:
        try:
            yield from lines
        except (EOFError, OSError, lzma.LZMAError, UnicodeDecodeError) as error:
            raise InvalidInputError(f"{path} is damaged, or is not UTF-8 text ({error}).") from None


def _from_json(line: str) -> Document:
    record = orjson.loads(line)
    labels = record.pop("labels", None)
    if not isinstance(labels, list):
        raise InvalidInputError('"labels" must be a list')
    return Document(check_object(record, "context"), [check_id(label, "labels") for label in labels])


def _from_text(line: str) -> Document:
    """`3,17 0:0.5 42:1.25`: the labels, then each feature's number and value. Either part may be absent."""
    parts = line.replace(", ", ",").split()
    labels = [] if ":" in parts[0] else [label for label in parts.pop(0).split(",") if label]
    pairs = [part.partition(":") for part in parts]
    features = [feature for feature, _, _ in pairs]
    if not all(name.isdigit() for name in labels + features):
        raise InvalidInputError("expected labels and features such as '3,17 0:0.5 42:1.25', or a JSON object")
    return Document({feature: check_number(value, f"feature {feature}") for feature, _, value in pairs}, labels)

"""Splits JSON Lines, and JSON documents, into objects."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.detection import PREAMBLE
from potec_trainer.ingest.formats.rows import MB, BadRow, ReadOptions, Row
from potec_trainer.ingest.formats.streams.decoding import NOT_UTF8, is_utf8, lines, too_long

_NOT_OBJECT = BadRow("is not a JSON object; a record is written in { and }")
_BETWEEN = re.compile(r"(?:[\s,\ufeff]+|(?://|#|```)[^\r\n]*)*+")


def from_lines(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[Row]:
    loads, begun = orjson.loads, False
    for number, line in enumerate(lines(chunks, options), 1):
        try:
            value = loads(line)
        except orjson.JSONDecodeError:
            text = line.removeprefix(codecs.BOM_UTF8).strip()
            if text not in (b"", b"```", b"\x1a") and (begun or not text.startswith(PREAMBLE)):
                yield number, line, _leniently(text.removesuffix(b","))
        else:
            begun = True
            yield number, line, value if type(value) is dict else _NOT_OBJECT


def _leniently(line: bytes) -> dict[str, Any] | BadRow:
    """Lets NaN and half surrogates through, so that the record's check can name their field."""
    if not is_utf8(line):
        return NOT_UTF8
    try:
        value = json.loads(line.decode())
    except json.JSONDecodeError as error:
        return BadRow(_fault(error))
    except (RecursionError, ValueError):
        return BadRow("is nested too deeply, or holds too long a number")
    return value if type(value) is dict else _NOT_OBJECT


def _fault(error: json.JSONDecodeError) -> str:
    if _ran_out(error):
        return "is not valid JSON: it is cut off before its end"
    return f"is not valid JSON: {error.msg.removesuffix(' at').lower()} at {error.doc[error.pos : error.pos + 20]!r}"


def _ran_out(error: json.JSONDecodeError) -> bool:
    tail = error.doc[error.pos : error.pos + 20]
    return error.msg.startswith("Unterminated") or (len(tail) < 10 and not re.search(r"[,\]}]", tail))


def from_document(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[Row]:
    """The members of an array, or objects one after another, without holding more than one at a time."""
    window = _Window(iter(chunks), options)
    in_array = False
    while mark := window.next_mark():
        if mark == ("]" if in_array else "["):
            in_array = not in_array
            window.advance(window.place + 1)
            continue
        line = window.line
        value, text = window.value()
        raw = text.encode(errors="surrogateescape")
        yield line, raw, NOT_UTF8 if not is_utf8(raw) else value if type(value) is dict else _NOT_OBJECT
    if in_array:
        raise InvalidInputError(f"is cut off at line {window.line}: its JSON array never closes")


class _Window:
    """The part of a document that is in memory."""

    def __init__(self, chunks: Iterator[bytes], options: ReadOptions) -> None:
        self._pieces = codecs.iterdecode(chunks, "utf-8", "surrogateescape")
        self._options = options
        self._decoder = json.JSONDecoder()
        self._text = ""
        self.place = 0
        self.line = 1

    def next_mark(self) -> str:
        """Moves to the next character that means something, and gives it; nothing at the end."""
        while True:
            between = _BETWEEN.match(self._text, self.place)
            end = between.end() if between else self.place
            if len(self._text) - end > 3 or not self._extend():
                self.advance(end)
                return self._text[end : end + 1]

    def value(self) -> tuple[Any, str]:
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self.place)
            except json.JSONDecodeError as error:
                if _ran_out(error) and self._extend():
                    continue
                self.advance(error.pos)
                raise InvalidInputError(f"line {self.line} {_fault(error)}") from None
            except (RecursionError, ValueError):
                raise InvalidInputError(f"line {self.line} is nested too deeply, or holds too long a number") from None
            text = self._text[self.place : end]
            self.advance(end)
            return value, text

    def advance(self, place: int) -> None:
        self.line += self._text.count("\n", self.place, place)
        self.place = place

    def _extend(self) -> bool:
        """At least doubles what is left, so that a long value is parsed only a few times."""
        left, most = len(self._text) - self.place, self._options.max_line_mb * MB
        if left > most:
            raise too_long(self.line, self._options)
        pieces, size = [], 0
        while size <= min(left, most - left) and (piece := next(self._pieces, "")):
            pieces.append(piece)
            size += len(piece)
        if pieces:
            self._text, self.place = self._text[self.place :] + "".join(pieces), 0
        return bool(pieces)

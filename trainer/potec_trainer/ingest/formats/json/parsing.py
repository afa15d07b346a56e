"""Splits JSON Lines, and JSON documents, into objects."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.options import MB, ReadOptions
from potec_trainer.ingest.formats.rows import BadRow, Row
from potec_trainer.ingest.formats.streams.decoding import NOT_UTF8, is_utf8, split_lines, too_long_error

# What may stand above the first record: a comment, or the fence of a copied code block.
COMMENT_OPENINGS = (b"//", b"#", b"```")
_NOT_OBJECT = BadRow("is not a JSON object; a record is written in { and }")
_SEPARATORS = re.compile(r"(?:[\s,\ufeff]+|(?://|#|```)[^\r\n]*)*+")  # spaces, commas and comments


def from_lines(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[Row]:
    seen_record = False
    for number, line in enumerate(split_lines(chunks, options), 1):
        try:
            value = orjson.loads(line)
        except orjson.JSONDecodeError:
            text = line.removeprefix(codecs.BOM_UTF8).strip()
            is_preamble = not seen_record and text.startswith(COMMENT_OPENINGS)
            if not is_preamble and text not in (b"", b"```", b"\x1a"):  # \x1a ends a DOS file.
                yield number, line, _parse_leniently(text.removesuffix(b","))
        else:
            seen_record = True
            yield number, line, value if type(value) is dict else _NOT_OBJECT


def _parse_leniently(line: bytes) -> dict[str, Any] | BadRow:
    """Lets NaN and half surrogates through, so that the record's check can name their field."""
    if not is_utf8(line):
        return NOT_UTF8
    try:
        value = json.loads(line.decode())
    except json.JSONDecodeError as error:
        return BadRow(_explain(error))
    except (RecursionError, ValueError):
        return BadRow("is nested too deeply, or holds too long a number")
    return value if type(value) is dict else _NOT_OBJECT


def _explain(error: json.JSONDecodeError) -> str:
    if _is_cut_off(error):
        return "is not valid JSON: it is cut off before its end"
    return f"is not valid JSON: {error.msg.removesuffix(' at').lower()} at {error.doc[error.pos : error.pos + 20]!r}"


def _is_cut_off(error: json.JSONDecodeError) -> bool:
    tail = error.doc[error.pos : error.pos + 20]
    return error.msg.startswith("Unterminated") or (len(tail) < 10 and not re.search(r"[,\]}]", tail))


def from_document(chunks: Iterable[bytes], options: ReadOptions) -> Iterator[Row]:
    """The members of an array, or objects one after another, without holding more than one at a time."""
    buffer = _DocumentBuffer(iter(chunks), options)
    in_array = False
    while character := buffer.peek():
        if character == ("]" if in_array else "["):
            in_array = not in_array
            buffer.advance(buffer.offset + 1)
            continue
        line = buffer.line
        value, text = buffer.value()
        raw = text.encode(errors="surrogateescape")
        record = value if type(value) is dict else _NOT_OBJECT
        yield line, raw, record if is_utf8(raw) else NOT_UTF8
    if in_array:
        raise InvalidInputError(f"is cut off at line {buffer.line}: its JSON array never closes")


class _DocumentBuffer:
    """The part of a document that is in memory."""

    def __init__(self, chunks: Iterator[bytes], options: ReadOptions) -> None:
        self._pieces = codecs.iterdecode(chunks, "utf-8", "surrogateescape")
        self._options = options
        self._decoder = json.JSONDecoder()
        self._text = ""
        self.offset = 0
        self.line = 1

    def peek(self) -> str:
        """Skips separators, and gives the next character, or "" at the end."""
        while True:
            separators = _SEPARATORS.match(self._text, self.offset)
            end = separators.end() if separators else self.offset
            if len(self._text) - end > 3 or not self._extend():
                self.advance(end)
                return self._text[end : end + 1]

    def value(self) -> tuple[Any, str]:
        """Parses the next value, and gives it with its text."""
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self.offset)
            except json.JSONDecodeError as error:
                if _is_cut_off(error) and self._extend():
                    continue
                self.advance(error.pos)
                raise InvalidInputError(f"line {self.line} {_explain(error)}") from None
            except (RecursionError, ValueError):
                raise InvalidInputError(f"line {self.line} is nested too deeply, or holds too long a number") from None
            text = self._text[self.offset : end]
            self.advance(end)
            return value, text

    def advance(self, offset: int) -> None:
        self.line += self._text.count("\n", self.offset, offset)
        self.offset = offset

    def _extend(self) -> bool:
        """At least doubles what is left, so that a long value is parsed only a few times."""
        left = len(self._text) - self.offset
        max_size = self._options.max_line_mb * MB
        if left > max_size:
            raise too_long_error(self.line, self._options)
        added = ""
        while len(added) <= min(left, max_size - left) and (piece := next(self._pieces, "")):
            added += piece
        if added:
            self._text = self._text[self.offset :] + added
            self.offset = 0
        return bool(added)

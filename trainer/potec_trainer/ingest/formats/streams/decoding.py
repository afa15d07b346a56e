"""Turns text in any encoding into lines of UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.options import MB, ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow
from potec_trainer.ingest.formats.streams.compression import Content

NOT_UTF8 = BadRow("is not valid UTF-8, unlike the rest of the file; repair it, or name the encoding with --encoding")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_ADVICE = "name its encoding with --encoding, such as cp1250, cp1251, cp1252, gbk, cp932 or cp949"


def as_utf8(content: Content, options: ReadOptions, report: ReadReport) -> Iterator[bytes]:
    """Chunks without a byte-order mark. Stray bytes in UTF-8 are left in, for a reader to blame on their row."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.head.startswith(mark)), None)
    encoding = marked or options.encoding or _unmarked_utf16(content.head)
    report.encoding = encoding or "UTF-8"
    if encoding is None:
        _refuse_binary(content.head[:2000])
        chunks = _utf8_or_windows_1252(_whole_characters(content.chunks()), report)
    elif _codec(encoding) in ("utf-8", "utf-8-sig"):
        chunks = content.chunks()
    else:
        chunks = _transcoded(content.chunks(), encoding)
    return chain([next(chunks, b"").removeprefix(codecs.BOM_UTF8)], chunks)


def split_lines(chunks: Iterable[bytes], options: ReadOptions, *, keep_ends: bool = False) -> Iterator[bytes]:
    return chain.from_iterable(_blocks_of_lines(chunks, options, keep_ends))


def too_long_error(line: int, options: ReadOptions) -> InvalidInputError:
    return InvalidInputError(
        f"line {line} starts a record longer than {options.max_line_mb} MB; "
        "write one record a line, or raise --max-line-mb"
    )


def is_utf8(raw: bytes) -> bool:
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    return True


def _blocks_of_lines(chunks: Iterable[bytes], options: ReadOptions, keep_ends: bool) -> Iterator[list[bytes]]:
    max_bytes = options.max_line_mb * MB
    count = 0
    unfinished = bytearray()
    for chunk in chunks:
        # A carriage return at the very end may be the first half of a line end.
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r", 0, -1)) + 1
        if end:
            text = bytes(unfinished) + chunk[:end]
            block = text.splitlines(keep_ends)
            if len(text) > max_bytes and len(longest := max(block, key=len)) > max_bytes:
                raise too_long_error(count + block.index(longest) + 1, options)
            count += len(block)
            unfinished.clear()
            yield block
        unfinished += chunk[end:]
        if len(unfinished) > max_bytes:
            raise too_long_error(count + 1, options)
    yield bytes(unfinished).splitlines(keep_ends)


def _codec(encoding: str) -> str:
    try:
        "".encode(encoding)  # This refuses codecs such as zlib, which are not for text.
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InvalidInputError(f"{encoding!r} is not a known encoding; {_ADVICE}") from None


def _refuse_binary(start: bytes) -> None:
    control_characters = re.findall(rb"[\x01-\x08\x0e-\x1a]", start)
    if len(control_characters) > 10 + len(start) / 20:
        raise InvalidInputError("is binary, but neither Parquet nor xlsx nor compressed with gzip, bzip2, xz or zstd")


def _unmarked_utf16(head: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero that goes with each Latin letter."""
    even = head[:400:2]
    odd = head[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 8:
        return "UTF-16-LE"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 8:
        return "UTF-16-BE"
    return None


def _transcoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for chunk in chunks:
            text = decoder.decode(chunk)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise InvalidInputError(f"line {line} is cut off or not valid {encoding}; {_ADVICE}") from None


def _whole_characters(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Moves what may be the first bytes of a UTF-8 character from the end of a chunk to the next."""
    carried = b""
    for chunk in chunks:
        joined = carried + chunk
        opening = re.search(rb"(?:[\xc2-\xf4]|[\xe0-\xf4][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})\Z", joined[-3:])
        carried = opening[0] if opening else b""
        yield joined[: len(joined) - len(carried)]
    yield carried


def _utf8_or_windows_1252(chunks: Iterable[bytes], report: ReadReport) -> Iterator[bytes]:
    """Reads invalid UTF-8 as Windows-1252, unless valid characters beyond ASCII have shown the file to be UTF-8."""
    known_utf8 = False
    for chunk in chunks:
        if chunk.isascii():
            yield chunk
        elif is_utf8(chunk):
            known_utf8 = report.encoding == "UTF-8"
            yield chunk
        elif known_utf8 or _is_damaged_utf8(chunk):
            known_utf8 = True
            yield chunk
        else:
            report.encoding = "Windows-1252"
            report.note("not UTF-8, so read as Windows-1252; if letters look wrong, pass --encoding")
            yield _from_windows_1252(chunk)


def _is_damaged_utf8(chunk: bytes) -> bool:
    """Whether UTF-8 characters are too many to be accidents of a Western code page."""
    text = chunk.decode(errors="surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    valid = len(text) - len(text.encode("ascii", "ignore")) - stray
    return valid > stray or (20 * valid > stray and not _is_other_script(chunk))


def _is_other_script(chunk: bytes) -> bool:
    """Western text has its accented letters one or two at a time; other scripts have whole words of high bytes."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", chunk)]
    return sum(run for run in runs if run > 3) > sum(runs) / 4


def _from_windows_1252(chunk: bytes) -> bytes:
    if not _is_other_script(chunk):
        with suppress(UnicodeDecodeError):
            return chunk.decode("cp1252").encode()
    raise InvalidInputError(f"is not UTF-8, and does not read as Windows-1252 text either; {_ADVICE}")

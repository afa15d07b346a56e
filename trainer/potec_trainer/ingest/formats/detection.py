"""Tells a file's format from its first bytes."""

import json
import re

import orjson

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.json.parsing import COMMENT_OPENINGS
from potec_trainer.ingest.formats.options import Format
from potec_trainer.ingest.formats.streams.compression import ZIP_MAGIC
from potec_trainer.ingest.formats.tabular.partitions import PARQUET_MAGIC
from potec_trainer.ingest.formats.vowpal_wabbit.dsjson import is_dsjson_event

# Formats that are refused with advice, by their magic bytes.
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook; save it as a plain .xlsx or as CSV",
    b"SQLite format 3\0": "a SQLite database; read it with --from-sql sqlite:///PATH --query SQL",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"Obj\x01": "an Avro file; save it as Parquet or JSON Lines",
    b"%PDF-": "a PDF document; export the table as CSV",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
}
# The lines of Vowpal Wabbit's text: a context, an action, or a line of a format that is not supported.
_VW_SHARED = re.compile(rb"\s*shared\s+(?:'[^\s|]*\s*)?\|")
_VW_SHARED_WITH_TAG = re.compile(rb"\s*shared\s+[^\s|]+\|")
_VW_OTHER_FORMAT = re.compile(rb"\s*(?:(?:ccb|slates)\s+(?:shared|action|slot)\b|ca\s+[-+.\deE]+:)[^|]*\|")
_VW_ACTION = re.compile(rb"\s*(?:(?:[\w-]+(?::[-+.\deE]+){1,2}\s+)+(?:'?\w+ ?)?|'\w+ ?)?\|(?:.*[^|]|)")
# A label with a true probability, which a time such as 12:30:00 in a table between bars is not.
_VW_OUTCOME = re.compile(rb"\s*(?:[\w-]+\s+)*[\w-]+:[-+.\deE]+:(?:0?\.\d+|1|1\.0*|[\d.]+[eE]-\d+)(?:\s[^|]*)?\|")
_DSJSON_KEY = re.compile(rb'"(?:(?i:_label(?:_cost|_ca)?)|_multi|_slots|RewardValue)"\s*:')


def binary_format(head: bytes) -> Format | None:
    """Gives None for what may be text."""
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InvalidInputError(f"is {what}")
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        raise InvalidInputError("is a tar archive; unpack it and name the files in it")
    if head.startswith(PARQUET_MAGIC) and not head[4:5].isalnum():  # A table's first column may be "PAR10".
        return "parquet"
    return "xlsx" if head.startswith(ZIP_MAGIC) else None


def text_format(head: bytes) -> Format:
    """Judges by the first lines of UTF-8. Whatever is neither JSON nor Vowpal Wabbit's is taken for a table."""
    lines = [line.rstrip() for line in head.splitlines()[:200] if line.strip()]
    while lines and lines[0].lstrip().startswith(COMMENT_OPENINGS):
        del lines[0]
    if not lines:
        return "csv" if head.strip() else "jsonl"
    if re.match(rb"\s*<(?:!doctype|html|\?xml|table)", lines[0], re.IGNORECASE):
        raise InvalidInputError("is a web page or XML, not a table; export the data as CSV")
    if any(_DSJSON_KEY.search(line) and is_dsjson_event(_parse_object(line)) for line in lines):
        return "dsjson"
    if re.match(rb"\s*\[\s*[{\]]", b"".join(lines[:2])):
        return "json"
    if lines[0].lstrip().startswith(b"{"):
        return "jsonl" if _is_json_lines(lines) else "json"
    if _is_vw_text(lines):
        return "vw"
    # The first line alone may be broken, as when a file was split by size.
    return "jsonl" if sum(_parse_object(line) is not None for line in lines) >= len(lines) / 2 else "csv"


def _is_vw_text(lines: list[bytes]) -> bool:
    if any(map(_VW_SHARED.match, lines)) or _VW_OTHER_FORMAT.match(lines[0]) or _VW_ACTION.fullmatch(lines[0]):
        return True
    # A table between bars may start with "shared with|", so another line must bear this out.
    if _VW_SHARED_WITH_TAG.match(lines[0]) and any(map(_VW_ACTION.fullmatch, lines)):
        return True
    return b"|" in lines[0] and any(map(_VW_OUTCOME.match, lines))


def _parse_object(line: bytes) -> dict[str, object] | None:
    try:
        value = orjson.loads(line)
    except orjson.JSONDecodeError:
        return None
    return value if type(value) is dict else None


def _has_second_object(line: bytes) -> bool:
    """Some streaming services write objects with nothing between them."""
    text = line.decode(errors="replace").lstrip()
    try:
        _, end = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError):
        return False
    return text[end:].lstrip(", ").startswith("{")


def _is_json_lines(lines: list[bytes]) -> bool:
    """Tells one object on each line from a JSON document, where the first line starts with a brace."""
    if lines[0].endswith((b"[", b"{")):
        return len(lines) > 1 and all(map(_parse_object, lines[1:3]))
    if _has_second_object(lines[0]):
        return False
    return len(lines) == 1 or lines[1].lstrip().startswith(b"{") or any(map(_parse_object, lines))

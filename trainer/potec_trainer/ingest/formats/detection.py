"""Tells a file's format from its first bytes."""

import json
import re

import orjson

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.rows import Format
from potec_trainer.ingest.formats.streams.compression import ZIP
from potec_trainer.ingest.formats.vowpal_wabbit.dsjson import is_dsjson_event

# What may stand above the first record: a comment, or the fence of a copied code block.
PREAMBLE = (b"//", b"#", b"```")
PARQUET = b"PAR1"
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
_VW_SHARED = re.compile(rb"\s*shared\s+(?:'[^\s|]*\s*)?\|")
_VW_SHARED_WITH_TAG = re.compile(rb"\s*shared\s+[^\s|]+\|")
_VW_OTHER_FORMAT = re.compile(rb"\s*(?:(?:ccb|slates)\s+(?:shared|action|slot)\b|ca\s+[-+.\deE]+:)[^|]*\|")
_VW_ACTION = re.compile(rb"\s*(?:(?:[\w-]+(?::[-+.\deE]+){1,2}\s+)+(?:'?\w+ ?)?|'\w+ ?)?\|(?:.*[^|]|)")
# A label with a true probability, which a time such as 12:30:00 in a table between bars is not.
_VW_OUTCOME = re.compile(rb"\s*(?:[\w-]+\s+)*[\w-]+:[-+.\deE]+:(?:0?\.\d+|1|1\.0*|[\d.]+[eE]-\d+)(?:\s[^|]*)?\|")
_DSJSON_KEY = re.compile(rb'"(?:(?i:_label(?:_cost|_ca)?)|_multi|_slots|RewardValue)"\s*:')


def binary_format(head: bytes) -> Format | None:
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InvalidInputError(f"is {what}")
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        raise InvalidInputError("is a tar archive; unpack it and name the files in it")
    if head.startswith(PARQUET) and not head[4:5].isalnum():
        return "parquet"
    return "xlsx" if head.startswith(ZIP) else None


def text_format(head: bytes) -> Format:
    first = [line.rstrip() for line in head.splitlines()[:200] if line.strip()]
    while first and first[0].lstrip().startswith(PREAMBLE):
        del first[0]
    if not first:
        return "csv" if head.strip() else "jsonl"
    if re.match(rb"\s*<(?:!doctype|html|\?xml|table)", first[0], re.IGNORECASE):
        raise InvalidInputError("is a web page or XML, not a table; export the data as CSV")
    if any(map(_is_dsjson, first)):
        return "dsjson"
    if re.match(rb"\s*\[\s*[{\]]", b"".join(first[:2])):
        return "json"
    if first[0].lstrip().startswith(b"{"):
        return "jsonl" if _is_one_a_line(first) else "json"
    if _is_vw_text(first):
        return "vw"
    # The first line alone may be broken, as when a file was split by size.
    return "jsonl" if sum(_object(line) is not None for line in first) >= len(first) / 2 else "csv"


def _is_vw_text(first: list[bytes]) -> bool:
    if any(map(_VW_SHARED.match, first)) or _VW_OTHER_FORMAT.match(first[0]) or _VW_ACTION.fullmatch(first[0]):
        return True
    # A table between bars may start with "shared with|", so another line must bear this out.
    if _VW_SHARED_WITH_TAG.match(first[0]) and any(map(_VW_ACTION.fullmatch, first)):
        return True
    return b"|" in first[0] and any(map(_VW_OUTCOME.match, first))


def _object(line: bytes) -> dict[str, object] | None:
    try:
        value = orjson.loads(line)
    except orjson.JSONDecodeError:
        return None
    return value if type(value) is dict else None


def _is_dsjson(line: bytes) -> bool:
    return bool(_DSJSON_KEY.search(line)) and is_dsjson_event(_object(line))


def _has_second_object(line: bytes) -> bool:
    """Some streaming services write objects with nothing between them."""
    text = line.decode(errors="replace").lstrip()
    try:
        _, end = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError):
        return False
    return text[end:].lstrip(", ").startswith("{")


def _is_one_a_line(first: list[bytes]) -> bool:
    if first[0].endswith((b"[", b"{")):
        return len(first) > 1 and all(map(_object, first[1:3]))
    if _has_second_object(first[0]):
        return False
    return len(first) == 1 or first[1].lstrip().startswith(b"{") or any(map(_object, first))

"""Request bodies that are compressed with gzip."""

import zlib
from collections.abc import Iterator

from starlette.exceptions import HTTPException

GZIP_MAGIC = b"\x1f\x8b"
MAX_GZIP_MEMBERS = 1000  # A gzip file may be several in a row, and each costs time even if it is empty.
_STEP_BYTES = 2**17  # One step reads or makes no more, so that other requests wait for a millisecond at most.
_GZIP_FORMAT = 16 + zlib.MAX_WBITS
# Some clients put their character set in Content-Encoding by mistake. Their bodies are not compressed.
_UNCOMPRESSED = frozenset({b"", b"identity", b"utf-8", b"utf8"})


def is_gzip(content_encoding: bytes) -> bool:
    """Whether the header's value names gzip. Any other compression is refused with 415."""
    named = [name.strip() for name in content_encoding.lower().split(b",")]
    codings = [name for name in named if name not in _UNCOMPRESSED]
    if codings not in ([], [b"gzip"], [b"x-gzip"]):
        detail = "The body's Content-Encoding is not supported. Send it with gzip, or uncompressed."
        raise HTTPException(415, detail, {"Accept-Encoding": "gzip"})
    return bool(codings)


def gunzip(body: bytes) -> Iterator[bytes]:
    """The content in small parts, so that the caller can stop once it has had too much."""
    inflater = zlib.decompressobj(_GZIP_FORMAT)
    members = 1
    for start in range(0, len(body), _STEP_BYTES):
        unread = body[start : start + _STEP_BYTES]
        while unread:
            if inflater.eof:
                inflater = zlib.decompressobj(_GZIP_FORMAT)
                members += 1
            if members > MAX_GZIP_MEMBERS:
                raise HTTPException(413, f"The body has over {MAX_GZIP_MEMBERS:,} gzip members. Compress it as one.")
            try:
                yield inflater.decompress(unread, _STEP_BYTES)
            except zlib.error:
                raise _not_gzip() from None
            unread = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
    if body and not inflater.eof:
        raise _not_gzip()


def _not_gzip() -> HTTPException:
    return HTTPException(
        400, "Content-Encoding says gzip, but the body is not gzip, or is damaged or cut off. Compress it again."
    )

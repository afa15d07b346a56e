"""Opens a source and undoes its compression, within a limit on what that may expand to."""

import bz2
import gzip
import io
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.rows import MB, ReadOptions, ReadReport

CHUNK = 2**20
# Real logs shrink 5 to 100 times. A file may expand further only while it stays small.
MAX_EXPANSION = 200
ALWAYS_ALLOWED = 128 * MB
MAX_LAYERS = 3
ZIP = b"PK\x03\x04"
_READ_AHEAD = 2**17  # what a decompressor may have taken and not yet used
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(slots=True)
class Content:
    """A source's bytes, of which `head` are the first."""

    head: bytes
    rest: Iterator[bytes]
    closing: ExitStack
    file: IO[bytes] | None = None  # where the same bytes can be read in any order
    consumed: int = 0  # by a decompressor

    def chunks(self) -> Iterator[bytes]:
        return chain([self.head], self.rest)

    def seekable(self) -> IO[bytes]:
        if self.file is None:
            self.file = self.closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self.file.writelines(self.chunks())
        self.file.seek(0)
        return self.file


def unpack(source: str | Path, options: ReadOptions, report: ReadReport, closing: ExitStack) -> Content:
    stream = _open(source, closing)
    file = stream if source != "-" and stream.seekable() else None
    content = outermost = Content(stream.read(CHUNK), iter(lambda: stream.read(CHUNK), b""), closing, file)
    layers: list[str] = []
    while layer := _layer(content):
        name, chunks = layer
        layers.append(name)
        if len(layers) > MAX_LAYERS:
            raise InvalidInputError(f"is compressed more than {MAX_LAYERS} times over; unpack it first")
        chunks = _limited(_undamaged(chunks, name), outermost, options)
        content = Content(_take(chunks), chunks, closing)
    report.compression = ", ".join(layers) or None
    return content


def check_expansion(packed: int, unpacked: int, options: ReadOptions) -> None:
    if options.max_size_mb is not None:
        if unpacked > options.max_size_mb * MB:
            raise InvalidInputError(f"expands to more than {options.max_size_mb:,} MB; raise --max-size-mb to read it")
    elif unpacked > max(ALWAYS_ALLOWED, MAX_EXPANSION * packed):
        raise InvalidInputError(
            f"expands to more than {ALWAYS_ALLOWED // MB} MB and {MAX_EXPANSION} times its compressed size; "
            "if you trust it, allow its full size with --max-size-mb"
        )


def _open(source: str | Path, closing: ExitStack) -> IO[bytes]:
    if source == "-":
        return sys.stdin.buffer
    try:
        return closing.enter_context(Path(source).open("rb"))
    except OSError as error:
        raise InvalidInputError(f"cannot be opened ({error.strerror}); check the path") from None


class _Stream(io.RawIOBase):
    """Content as the file that a decompressor wants."""

    def __init__(self, content: Content) -> None:
        self._content = content
        self._chunks = content.chunks()
        self._left = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        self._content.consumed += size
        return size


def _layer(content: Content) -> tuple[str, Iterator[bytes]] | None:
    head = content.head
    if head.startswith(b"\x1f\x8b"):
        return "gzip", _through(gzip.open, content)
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bzip2", _through(bz2.open, content)
    if head.startswith(b"\xfd7zXZ\0"):
        return "xz", _through(lzma.open, content)
    if head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return "zstd", _zstd(content)
    if head.startswith(ZIP) and (member := _zip_member(content)):
        return "zip", iter(lambda: member.read(CHUNK), b"")
    return None


def _through(opener: Callable[[Any], Any], content: Content) -> Iterator[bytes]:
    with opener(_Stream(content)) as stream:
        yield from iter(lambda: stream.read(CHUNK), b"")


def _zstd(content: Content) -> Iterator[bytes]:
    """The library's own stream takes a cut-off file for a whole one, so the frames are followed here."""
    import zstandard

    frame, stream = None, _Stream(content)
    try:
        # Small pieces, as four bytes can stand for 128 KB.
        for piece in iter(lambda: stream.read(1024), b""):
            while piece:
                frame = frame or zstandard.ZstdDecompressor().decompressobj()
                if unpacked := frame.decompress(piece):
                    yield unpacked
                piece, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
    except zstandard.ZstdError as error:
        raise OSError(str(error)) from None
    if frame:
        raise EOFError("it ends in the middle")


def _zip_member(content: Content) -> IO[bytes] | None:
    """The one file in an archive. None for a workbook, which is an archive too."""
    try:
        archive = zipfile.ZipFile(content.seekable())
        names = archive.namelist()
        if "[Content_Types].xml" in names:
            return None
        if "mimetype" in names and "content.xml" in names:
            raise InvalidInputError("is an OpenDocument file; save it as .xlsx or CSV")
        files = [n for n in names if not n.endswith(("/", ".DS_Store")) and not n.startswith("__MACOSX/")]
        if len(files) != 1:
            raise InvalidInputError(f"is a zip archive of {len(files)} files; unpack it and name the ones to read")
        content.consumed = content.seekable().seek(0, io.SEEK_END)
        return archive.open(files[0])
    except (*_DAMAGE, RuntimeError) as error:
        raise InvalidInputError(f"is a damaged, cut-off or encrypted zip or xlsx file ({error})") from None


def _undamaged(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    try:
        yield from chunks
    except _DAMAGE as error:
        raise InvalidInputError(f"is damaged or cut off ({name}: {error}); copy or write it again") from None


def _limited(chunks: Iterator[bytes], packed: Content, options: ReadOptions) -> Iterator[bytes]:
    """Holds back what expands suspiciously, so that a refusal does not wait for its rows to be parsed."""
    held: deque[bytes] = deque()
    unpacked = 0
    for chunk in chunks:
        unpacked += len(chunk)
        check_expansion(packed.consumed, unpacked, options)
        held.append(chunk)
        is_usual = unpacked <= MAX_EXPANSION * (packed.consumed - _READ_AHEAD)
        while held and (is_usual or options.max_size_mb is not None):
            yield held.popleft()
    yield from held


def _take(chunks: Iterator[bytes]) -> bytes:
    head = b""
    while len(head) < CHUNK and (chunk := next(chunks, b"")):
        head += chunk
    return head

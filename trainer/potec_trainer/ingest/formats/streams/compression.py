"""Opens a source and undoes its compression. A limit on the expansion guards against decompression bombs."""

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
from potec_trainer.ingest.formats.options import MB, ReadOptions
from potec_trainer.ingest.formats.report import ReadReport

CHUNK_BYTES = 2**20
# Real logs shrink 5 to 100 times. A file may expand further only while it stays small.
MAX_EXPANSION = 200
ALWAYS_ALLOWED_BYTES = 128 * MB
MAX_LAYERS = 3
ZIP_MAGIC = b"PK\x03\x04"
_READ_AHEAD = 2**17  # what a decompressor may have taken and not yet used
_DAMAGE_ERRORS = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(slots=True)
class Content:
    """A source's bytes, of which `head` are the first."""

    head: bytes
    rest: Iterator[bytes]
    resources: ExitStack
    file: IO[bytes] | None = None  # where the same bytes can be read in any order
    consumed: int = 0  # the bytes that a decompressor has taken

    def chunks(self) -> Iterator[bytes]:
        return chain([self.head], self.rest)

    def seekable(self) -> IO[bytes]:
        """The bytes as a file. Those of a pipe or a decompressor are first copied to a temporary one."""
        if self.file is None:
            self.file = self.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self.file.writelines(self.chunks())
        self.file.seek(0)
        return self.file


def open_content(source: str | Path, options: ReadOptions, report: ReadReport, resources: ExitStack) -> Content:
    stream = _open(source, resources)
    file = stream if source != "-" and stream.seekable() else None
    content = outermost = Content(stream.read(CHUNK_BYTES), _chunks_of(stream), resources, file)
    layers: list[str] = []
    while layer := _decompressor(content):
        name, chunks = layer
        layers.append(name)
        if len(layers) > MAX_LAYERS:
            raise InvalidInputError(f"is compressed more than {MAX_LAYERS} times over; unpack it first")
        chunks = _limit_expansion(_naming_damage(chunks, name), outermost, options)
        content = Content(_read_head(chunks), chunks, resources)
    report.compression = ", ".join(layers) or None
    return content


def check_expansion(packed: int, unpacked: int, options: ReadOptions) -> None:
    if options.max_size_mb is not None:
        if unpacked > options.max_size_mb * MB:
            raise InvalidInputError(f"expands to more than {options.max_size_mb:,} MB; raise --max-size-mb to read it")
    elif unpacked > max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed):
        raise InvalidInputError(
            f"expands to more than {ALWAYS_ALLOWED_BYTES // MB} MB and {MAX_EXPANSION} times its compressed size; "
            "if you trust it, allow its full size with --max-size-mb"
        )


def _open(source: str | Path, resources: ExitStack) -> IO[bytes]:
    if source == "-":
        return sys.stdin.buffer
    try:
        return resources.enter_context(Path(source).open("rb"))
    except OSError as error:
        raise InvalidInputError(f"cannot be opened ({error.strerror}); check the path") from None


def _chunks_of(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(CHUNK_BYTES), b"")


class _ContentFile(io.RawIOBase):
    """Content as the file that a decompressor wants."""

    def __init__(self, content: Content) -> None:
        self._content = content
        self._chunks = content.chunks()
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._unread = self._unread or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size] = self._unread[:size]
        self._unread = self._unread[size:]
        self._content.consumed += size
        return size


def _decompressor(content: Content) -> tuple[str, Iterator[bytes]] | None:
    """The name of the compression that the magic bytes show, and the decompressed chunks."""
    head = content.head
    if head.startswith(b"\x1f\x8b"):
        return "gzip", _read_with(gzip.open, content)
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bzip2", _read_with(bz2.open, content)
    if head.startswith(b"\xfd7zXZ\0"):
        return "xz", _read_with(lzma.open, content)
    if head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return "zstd", _zstd(content)
    if head.startswith(ZIP_MAGIC) and (member := _zip_member(content)):
        return "zip", _chunks_of(member)
    return None


def _read_with(opener: Callable[[Any], Any], content: Content) -> Iterator[bytes]:
    with opener(_ContentFile(content)) as stream:
        yield from _chunks_of(stream)


def _zstd(content: Content) -> Iterator[bytes]:
    """The library's own stream takes a cut-off file for a whole one, so the frames are followed here."""
    import zstandard

    stream = _ContentFile(content)
    frame = None  # the decompressor of the frame that has begun and not ended
    try:
        # The pieces are small, as four bytes can stand for 128 KB.
        for piece in iter(lambda: stream.read(1024), b""):
            while piece:
                frame = frame or zstandard.ZstdDecompressor().decompressobj()
                if unpacked := frame.decompress(piece):
                    yield unpacked
                if not frame.eof:
                    break
                piece = frame.unused_data
                frame = None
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
    except (*_DAMAGE_ERRORS, RuntimeError) as error:
        raise InvalidInputError(f"is a damaged, cut-off or encrypted zip or xlsx file ({error})") from None


def _naming_damage(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    try:
        yield from chunks
    except _DAMAGE_ERRORS as error:
        raise InvalidInputError(f"is damaged or cut off ({name}: {error}); copy or write it again") from None


def _limit_expansion(chunks: Iterator[bytes], packed: Content, options: ReadOptions) -> Iterator[bytes]:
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


def _read_head(chunks: Iterator[bytes]) -> bytes:
    head = b""
    while len(head) < CHUNK_BYTES and (chunk := next(chunks, b"")):
        head += chunk
    return head

"""Reading request bodies in bounded time and memory."""

import asyncio
import codecs
from collections.abc import AsyncGenerator
from contextlib import aclosing

import orjson
from starlette.exceptions import HTTPException
from starlette.types import Message, Receive

from potec.errors import InvalidInputError
from potec.records import Json
from potec_service.errors import UnavailableError
from potec_service.http.content_encoding import GZIP_MAGIC, gunzip
from potec_service.monitoring import metrics

MAX_BODY_BYTES = 16 * 2**20  # both as it is sent and uncompressed
MAX_BUFFERED_BYTES = 4 * MAX_BODY_BYTES  # of all the large bodies that a worker holds at once
SMALL_BODY_BYTES = 16 * 2**10  # Up to this size, the limit on pending requests is enough to bound memory.
UPLOAD_TIMEOUT_SECONDS = 30
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class BodyReader:
    """Counts the bytes of large bodies from their arrival until their request is answered."""

    def __init__(self) -> None:
        self._buffered = 0

    async def read(self, message: Message, receive: Receive, *, gzipped: bool) -> bytes:
        """The body that begins with `message`, uncompressed. `release` it when the request is answered."""
        try:
            async with asyncio.timeout(UPLOAD_TIMEOUT_SECONDS):
                body = await self._buffer(_received_parts(message, receive))
        except TimeoutError:
            raise HTTPException(408, f"The body did not arrive within {UPLOAD_TIMEOUT_SECONDS} seconds.") from None
        if not gzipped:
            return body
        try:
            return await self._buffer(_decompressed_parts(body))
        finally:
            self.release(body)

    def release(self, body: bytes) -> None:
        self._buffered -= len(body)

    async def _buffer(self, parts: AsyncGenerator[bytes]) -> bytes:
        body = bytearray()
        try:
            async with aclosing(parts):
                async for part in parts:
                    body += part
                    self._buffered += len(part)
                    self._check_limits(len(body))
        except BaseException:
            self._buffered -= len(body)
            raise
        return bytes(body)

    def _check_limits(self, size: int) -> None:
        if size > MAX_BODY_BYTES:
            raise too_large()
        if self._buffered > MAX_BUFFERED_BYTES and size > SMALL_BODY_BYTES:
            metrics.SHED.inc()
            raise UnavailableError("The service is busy with other large requests. Try again shortly.")


async def _received_parts(message: Message, receive: Receive) -> AsyncGenerator[bytes]:
    while message["type"] == "http.request":
        yield message.get("body", b"")
        if not message.get("more_body"):
            return
        message = await receive()
    raise HTTPException(400, "The connection closed before the body had arrived.")


async def _decompressed_parts(body: bytes) -> AsyncGenerator[bytes]:
    for part in gunzip(body):
        yield part
        await asyncio.sleep(0)  # Other requests get their turn.


def parse_object(body: bytes) -> Json:
    try:
        value = orjson.loads(_without_byte_order_mark(body) if body.startswith(_BYTE_ORDER_MARKS) else body)
    except (orjson.JSONDecodeError, UnicodeDecodeError) as error:
        if body.startswith(GZIP_MAGIC):
            raise HTTPException(400, "The body is compressed. Send it with `Content-Encoding: gzip`.") from None
        raise HTTPException(400, f"The body is not valid JSON in UTF-8: {error}.") from None
    if type(value) is not dict:
        raise InvalidInputError("The body must be a JSON object.")
    return value


def _without_byte_order_mark(body: bytes) -> str:
    """.NET's writers put one before UTF-8, and Windows PowerShell saves files as UTF-16."""
    return body.decode("utf-8-sig" if body.startswith(codecs.BOM_UTF8) else "utf-16")


def too_large() -> HTTPException:
    return HTTPException(
        413, f"The body is larger than {MAX_BODY_BYTES // 2**20} MiB, uncompressed. Send it in several requests."
    )

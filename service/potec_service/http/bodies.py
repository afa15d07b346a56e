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
from potec_service.http.content_encoding import GZIP_MAGIC, gunzip
from potec_service.http.problems import UnavailableError
from potec_service.monitoring import metrics

MAX_BYTES = 16 * 2**20  # of one body, both as it is sent and uncompressed
HELD_BYTES = 4 * MAX_BYTES  # of all the large bodies that a worker has in hand
SMALL_BYTES = 16 * 2**10  # up to here, the limit on pending requests is enough to bound memory
UPLOAD_SECONDS = 30
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class Uploads:
    """Counts the bytes of large bodies from their arrival until their request is answered."""

    def __init__(self) -> None:
        self._held = 0

    async def read(self, message: Message, receive: Receive, *, gzipped: bool) -> bytes:
        """The body that begins with `message`, uncompressed. `release` it when the request is answered."""
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                body = await self._hold(_arriving(message, receive))
        except TimeoutError:
            raise HTTPException(408, f"The body did not arrive within {UPLOAD_SECONDS} seconds.") from None
        if not gzipped:
            return body
        try:
            return await self._hold(_expanding(body))
        finally:
            self.release(body)

    def release(self, body: bytes) -> None:
        self._held -= len(body)

    async def _hold(self, parts: AsyncGenerator[bytes]) -> bytes:
        body = bytearray()
        try:
            async with aclosing(parts):
                async for part in parts:
                    body += part
                    self._held += len(part)
                    self._check_room(len(body))
        except BaseException:
            self._held -= len(body)
            raise
        return bytes(body)

    def _check_room(self, size: int) -> None:
        if size > MAX_BYTES:
            raise too_large()
        if self._held > HELD_BYTES and size > SMALL_BYTES:
            metrics.SHED.inc()
            raise UnavailableError("The service is busy with other large requests. Try again shortly.")


async def _arriving(message: Message, receive: Receive) -> AsyncGenerator[bytes]:
    while message["type"] == "http.request":
        yield message.get("body", b"")
        if not message.get("more_body"):
            return
        message = await receive()
    raise HTTPException(400, "The connection closed before the body had arrived.")


async def _expanding(body: bytes) -> AsyncGenerator[bytes]:
    for part in gunzip(body):
        yield part
        await asyncio.sleep(0)  # other requests get their turn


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
        413, f"The body is larger than {MAX_BYTES // 2**20} MiB, uncompressed. Send it in several requests."
    )

"""Reading request bodies in bounded time and memory."""

import asyncio

import orjson
from starlette.exceptions import HTTPException
from starlette.types import Message, Receive

from potec.errors import InvalidInputError
from potec.records import Json
from potec_service import metrics
from potec_service.problems import UnavailableError

MOST_BYTES = 16 * 2**20  # of one body
HELD_BYTES = 4 * MOST_BYTES  # of all the large bodies that a worker has in hand
SMALL_BYTES = 16 * 2**10  # up to here, the limit on pending requests is enough to bound memory
UPLOAD_SECONDS = 30


class Uploads:
    """Counts the bytes of large bodies from their arrival until their request is answered."""

    def __init__(self) -> None:
        self._held = 0

    async def read(self, message: Message, receive: Receive) -> bytes:
        """The body that begins with `message`. `release` it when the request is answered."""
        body = bytearray()
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                self._take(body, message)
                while message.get("more_body"):
                    self._take(body, message := await receive())
        except BaseException as error:
            self._held -= len(body)
            if isinstance(error, TimeoutError):
                raise HTTPException(408, f"The body did not arrive within {UPLOAD_SECONDS} seconds.") from None
            raise
        return bytes(body)

    def release(self, body: bytes) -> None:
        self._held -= len(body)

    def _take(self, body: bytearray, message: Message) -> None:
        if message["type"] != "http.request":
            raise HTTPException(400, "The connection closed before the body had arrived.")
        part = message.get("body", b"")
        body += part
        self._held += len(part)
        if len(body) > MOST_BYTES:
            raise too_large()
        if self._held > HELD_BYTES and len(body) > SMALL_BYTES:
            metrics.SHED.inc()
            raise UnavailableError("The service is busy with other large requests. Try again shortly.")


def parse_object(body: bytes) -> Json:
    try:
        value = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise HTTPException(400, f"The body is not valid JSON in UTF-8: {error}.") from None
    if type(value) is not dict:
        raise InvalidInputError("The body must be a JSON object.")
    return value


def too_large() -> HTTPException:
    return HTTPException(413, f"The body is larger than {MOST_BYTES // 2**20} MiB. Send it in several requests.")

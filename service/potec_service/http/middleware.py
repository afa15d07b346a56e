"""What every request passes first: access control, the limits on size and load, and the metrics.

The deciding routes and PATCH are called from here directly. All other requests go on to FastAPI.
"""

import time
from collections.abc import Awaitable, Callable

from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from potec.settings import Settings
from potec_service.errors import UnavailableError
from potec_service.http.access import PERSONALIZER_PREFIX, PROBE_PATHS, AccessControl
from potec_service.http.bodies import MAX_BODY_BYTES, SMALL_BODY_BYTES, BodyReader, too_large
from potec_service.http.content_encoding import is_gzip
from potec_service.http.personalizer import routes as personalizer
from potec_service.http.problems import problem_response, status_and_detail
from potec_service.http.routes import records
from potec_service.http.routes.deciding import HANDLERS
from potec_service.monitoring import metrics
from potec_service.state import Service

_NEVER_SHED = PROBE_PATHS | {"/metrics"}
_DIRECT: dict[tuple[str, str], Callable[[Service, bytes], Awaitable[bytes | None]]] = {
    **{("POST", path): handler for path, handler in HANDLERS.items()},
    ("PATCH", "/v1/actions"): records.patch,
}
_DIRECT_PATHS = frozenset(path for _, path in _DIRECT)
_JSON_HEADER = (b"content-type", b"application/json")
_SECURITY_HEADERS = {b"x-frame-options": b"DENY", b"x-content-type-options": b"nosniff"}


class ServiceMiddleware:
    def __init__(self, api: ASGIApp, settings: Settings) -> None:
        self._api = api
        self._access = AccessControl(settings)
        self._bodies = BodyReader()
        self._free_slots = settings.max_pending_requests

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                await self._api(scope, receive, send)
            return
        started = time.perf_counter()
        path = scope["path"]
        try:
            headers = dict(scope["headers"])
            self._access.check(scope, headers)
            if int(headers.get(b"content-length", 0)) > MAX_BODY_BYTES:
                raise too_large()
            gzipped = b"content-encoding" in headers and is_gzip(headers[b"content-encoding"])
            message = await receive()
            body = message.get("body", b"")
            if len(body) <= SMALL_BODY_BYTES and message.get("more_body") is False and not gzipped:
                status = await self._dispatch(scope, body, receive, send)
            else:
                body = await self._bodies.read(message, receive, gzipped=gzipped)
                try:
                    status = await self._dispatch(scope, body, receive, send)
                finally:
                    self._bodies.release(body)
        except Exception as error:
            response = error_response(path, error)
            status = response.status_code
            await response(scope, receive, send)
        # The label is the route's pattern, so that clients cannot add series by inventing paths.
        route = path if path in _DIRECT_PATHS else getattr(scope.get("route"), "path_format", "other")
        metrics.requests_to(route, status).observe(time.perf_counter() - started)

    async def _dispatch(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> int:
        """Answers the request, or sheds it if too many are pending. Returns the status."""
        if self._free_slots <= 0 and scope["path"] not in _NEVER_SHED:
            metrics.SHED.inc()
            raise UnavailableError("The service is overloaded. Try again shortly.")
        handler = _DIRECT.get((scope["method"], scope["path"]))
        self._free_slots -= 1
        try:
            if handler is None:
                return await self._call_fastapi(scope, body, receive, send)
            content = await handler(scope["state"]["service"], body)
        finally:
            self._free_slots += 1
        status = 200 if content else 204
        headers = [_JSON_HEADER, (b"content-length", b"%d" % len(content))] if content else []
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": content or b""})
        return status

    async def _call_fastapi(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> int:
        unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]
        status = 0

        async def replay_body() -> Message:
            return unread.pop() if unread else await receive()

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = list(message.get("headers", ()))
                present = dict(headers)
                message["headers"] = headers + [pair for pair in _SECURITY_HEADERS.items() if pair[0] not in present]
            await send(message)

        # FastAPI's GET routes do not take HEAD. The server drops the body, as long as its own scope still says HEAD.
        routed = {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope
        try:
            await self._api(routed, replay_body, send_with_headers)
        except Exception:
            # Starlette raises an unforeseen error again after its handler has answered and logged it.
            if not status:
                raise
        scope["route"] = routed.get("route")  # FastAPI notes the matched route here, and the metrics need it.
        return status


def error_response(path: str, error: Exception) -> Response:
    """The answer to an error, in the format of the API that the path belongs to."""
    status, detail = status_and_detail(error)
    if path.startswith(PERSONALIZER_PREFIX):
        response = personalizer.error_response(path, status, detail)
    else:
        response = problem_response(status, detail)
    if isinstance(error, HTTPException):
        response.headers.update(error.headers or {})
    if status == 503:
        response.headers["Retry-After"] = "1"
    return response

"""What every request passes first: access, the limits, metrics, and the short way to the deciding routes."""

import time
from collections.abc import Callable

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from potec.settings import Settings
from potec_service.http.access import PROBES, Access
from potec_service.http.bodies import MAX_BYTES, SMALL_BYTES, Uploads, too_large
from potec_service.http.content_encoding import is_gzip
from potec_service.http.problems import UnavailableError
from potec_service.http.routes.deciding import HANDLERS
from potec_service.monitoring import metrics

_NEVER_SHED = PROBES | {"/metrics"}
_JSON = (b"content-type", b"application/json")
_FOR_BROWSERS = {b"x-frame-options": b"DENY", b"x-content-type-options": b"nosniff"}


class Front:
    def __init__(self, api: ASGIApp, settings: Settings, refuse: Callable[[str, Exception], Response]) -> None:
        """`refuse` gives the answer to an error on a path."""
        self._api, self._refuse = api, refuse
        self._access, self._uploads = Access(settings), Uploads()
        self._room = settings.max_pending_requests

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            if scope["type"] == "lifespan":
                await self._api(scope, receive, send)
            return
        started, path = time.perf_counter(), scope["path"]
        try:
            headers = dict(scope["headers"])
            self._access.check(scope, headers)
            if int(headers.get(b"content-length", 0)) > MAX_BYTES:
                raise too_large()
            gzipped = b"content-encoding" in headers and is_gzip(headers[b"content-encoding"])
            message = await receive()
            body = message.get("body", b"")
            if len(body) <= SMALL_BYTES and message.get("more_body") is False and not gzipped:
                status = await self._answer(scope, body, receive, send)
            else:
                body = await self._uploads.read(message, receive, gzipped=gzipped)
                try:
                    status = await self._answer(scope, body, receive, send)
                finally:
                    self._uploads.release(body)
        except Exception as error:
            response = self._refuse(path, error)
            status = response.status_code
            await response(scope, receive, send)
        route = path if path in HANDLERS else getattr(scope.get("route"), "path_format", "other")
        metrics.requests_to(route, status).observe(time.perf_counter() - started)

    async def _answer(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> int:
        if self._room <= 0 and scope["path"] not in _NEVER_SHED:
            metrics.SHED.inc()
            raise UnavailableError("The service is overloaded. Try again shortly.")
        handler = HANDLERS.get(scope["path"]) if scope["method"] == "POST" else None
        self._room -= 1
        try:
            if handler is None:
                return await self._pass_on(scope, body, receive, send)
            content = await handler(scope["state"]["service"], body)
        finally:
            self._room += 1
        status, headers = (200, [_JSON, (b"content-length", b"%d" % len(content))]) if content else (204, [])
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": content or b""})
        return status

    async def _pass_on(self, scope: Scope, body: bytes, receive: Receive, send: Send) -> int:
        unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]
        status = 0

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        async def send_guarded(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], list(message.get("headers", ()))
                named = dict(headers)
                message["headers"] = headers + [pair for pair in _FOR_BROWSERS.items() if pair[0] not in named]
            await send(message)

        # FastAPI's GET routes do not take HEAD. The server drops the body, as long as its own scope still says HEAD.
        routed = {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope
        try:
            await self._api(routed, receive_again, send_guarded)
        except Exception:
            # Starlette raises an unforeseen error again after its handler has answered and logged it.
            if not status:
                raise
        scope["route"] = routed.get("route")  # for the metrics' label
        return status

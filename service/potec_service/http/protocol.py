"""uvicorn's HTTP protocol with two changes, for which uvicorn has no options.

1. An answer's head and body are sent together. uvicorn writes them apart, which costs a second system call and a
   second packet for every decision.
2. A request that offers another protocol is answered in HTTP/1.1, as RFC 9110 (section 7.8) allows. Java's HttpClient
   and `curl --http2` offer `Upgrade: h2c`, and uvicorn declines the offer but loses the body.

Both build on a class that uvicorn does not document, so pyproject.toml allows only the minor version that is tested.
"""

import asyncio
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_INVALID = "Invalid HTTP request received."


class _CoalescingTransport:
    """Holds back the head of a 200 until its body is written."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._head and data[:13] == b"HTTP/1.1 200 ":
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def flush(self) -> None:
        if self._head and not self.is_closing():
            self.write(b"")

    def close(self) -> None:
        self.flush()
        self._transport.close()


class HttpProtocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._coalescing = _CoalescingTransport(transport)
        self.transport = cast(asyncio.Transport, self._coalescing)

    def on_response_complete(self) -> None:
        self._coalescing.flush()  # The answer to HEAD has no body to go with.
        super().on_response_complete()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        unparsed: bytes | memoryview = data
        try:
            while True:
                try:
                    self.parser.feed_data(unparsed)
                    return
                except httptools.HttpParserUpgrade as upgrade:
                    # The parser stops at the end of the head, and takes what follows for the other protocol.
                    end_of_head = upgrade.args[0]
                    unparsed = memoryview(unparsed)[end_of_head:]
                    self._parse_head_without_upgrade()
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):  # CONNECT is an upgrade with no such header
            self.logger.warning(_INVALID)
            self.send_400_response(_INVALID)

    # A request that offers an upgrade starts only when its head is parsed for the second time.
    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _parse_head_without_upgrade(self) -> None:
        """Leaves a parser that expects the body, whose length and chunks it checks as for any other request."""
        version = self.parser.get_http_version().encode()
        request_line = b"%s %s HTTP/%s\r\n" % (self.parser.get_method(), self.url, version)
        headers = [b"%s: %s\r\n" % (name, value) for name, value in self.headers if name != b"upgrade"]
        # The old parser reads no further if the head said `Connection: close`. The new one is set up as uvicorn's is.
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        self.parser.feed_data(b"".join([request_line, *headers, b"\r\n"]))

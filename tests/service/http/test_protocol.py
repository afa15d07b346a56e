"""What clients do on the wire: offers of HTTP/2, HEAD, and idle connections."""

import asyncio
import json
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import uvicorn
from starlette.requests import Request
from starlette.responses import Response
from uvicorn.server import ServerState

from potec_service.http.protocol import HttpProtocol
from tests.support.server import PATIENCE, serving
from tests.support.traffic import stock

OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


def post(body, headers=OFFER, *, chunked=False):
    head = b"POST /v1/decisions HTTP/1.1\r\nHost: localhost\r\n" + headers
    if chunked:
        chunks = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in (body[:2], body[2:], b""))
        return head + b"Transfer-Encoding: chunked\r\n\r\n" + chunks
    return head + b"Content-Length: %d\r\n\r\n" % len(body) + body


async def bodies_read_from(packets):
    """Hands the protocol these very packets, which a socket could join, and gives the bodies that an app gets."""
    bodies = []

    async def app(scope, receive, send):
        bodies.append(await Request(scope, receive).body())
        await Response(status_code=204)(scope, receive, send)

    config, state = uvicorn.Config(app, ws="none", log_config=None, proxy_headers=False), ServerState()
    ours, theirs = socket.socketpair()
    with theirs:
        loop = asyncio.get_running_loop()
        transport, protocol = await loop.connect_accepted_socket(lambda: HttpProtocol(config, state, {}), ours)
        for packet in packets:
            protocol.data_received(packet)
            await asyncio.sleep(0)
        while state.tasks:
            await asyncio.wait_for(asyncio.gather(*state.tasks), PATIENCE)
        transport.close()
        await asyncio.sleep(0)
    return bodies


def test_bodies_arrive_whole_and_in_order_wherever_the_packets_end():
    inner = post(b"a body that looks like a request")
    requests = [
        post(b"first"),
        post(b"ordinary", b""),
        post(b"chunked", chunked=True),
        b"GET / HTTP/1.1\r\n" + OFFER + b"\r\n",
        post(inner, b"Connection: upgrade\r\nUpgrade: websocket\r\n"),
        post(b"last", b"Connection: upgrade, close\r\nUpgrade: h2c\r\n"),
        post(b"after the close"),
    ]
    stream = b"".join(requests)
    in_two = [[stream[:cut], stream[cut:]] for cut in range(len(stream))]
    byte_by_byte = [stream[place : place + 1] for place in range(len(stream) - len(requests[-1]))]

    async def check():
        for packets in [*in_two, byte_by_byte]:
            assert await bodies_read_from(packets) == [b"first", b"ordinary", b"chunked", b"", inner, b"last"]

    asyncio.run(check())


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('protocol') / 'potec.db'}"
    stock(url, 0)
    return url


@pytest.fixture(scope="module")
def server(url):
    with serving(url) as server:
        yield server


@pytest.fixture
def connection(server):
    with socket.create_connection(("127.0.0.1", server.port), PATIENCE) as connection:
        yield connection


def test_an_offer_that_waits_for_100_continue_gets_it(connection):
    body = b'{"context": {}}'
    connection.sendall(post(body, OFFER + b"Expect: 100-continue\r\n").removesuffix(body))
    assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    connection.sendall(body)
    assert connection.recv(100).startswith(b"HTTP/1.1 200 ")


@pytest.mark.parametrize(
    "request_bytes",
    [
        post(b"{}", OFFER + b"Transfer-Encoding: chunked\r\n"),
        post(b"{}", OFFER + b"Content-Length: 1\r\n"),
        b"CONNECT /v1/decisions HTTP/1.1\r\nHost: localhost\r\n\r\n",
    ],
    ids=["chunks and a length", "two lengths", "a tunnel"],
)
def test_a_request_with_no_clear_end_is_refused_and_its_connection_closed(connection, request_bytes):
    connection.sendall(request_bytes)
    with connection.makefile("rb") as answers:
        assert answers.read().startswith(b"HTTP/1.1 400 ")


def run(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not on PATH")
    done = subprocess.run([program, *arguments], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_javas_default_client_decides_and_rewards(server):
    if not shutil.which("javac"):
        pytest.skip("Running a Java source file takes a JDK")
    statuses = run("java", Path(__file__).with_name("DefaultClient.java"), server.url)

    assert statuses.split() == ["200", "204"]
    log = server.http.get("/v1/decisions/java").json()
    assert (log["context"], log["reward"]) == ({"x": 1}, 0.5)
    assert "upgrade" not in server.log().lower()


def test_curl_may_ask_for_http2(server):
    if "HTTP2" not in run("curl", "--version"):
        pytest.skip("This curl has no HTTP/2")
    body = '{"context": {}, "decision_id": "curl"}'
    answer = run("curl", "--silent", "--noproxy", "*", "--http2", "--data", body, f"{server.url}/v1/decisions")

    assert json.loads(answer)["decision_id"] == "curl"


def test_head_is_get_without_the_body(server):
    server.http.post("/v1/decisions", json={"context": {}, "decision_id": "head"})
    for path in ("/v1/decisions/head", "/v1/decisions/none", "/v1/actions", "/docs", "/healthz", "/readyz"):
        # They share a connection, so a body after HEAD would spoil the answer to GET.
        head, get = server.http.head(path), server.http.get(path)
        assert (head.status_code, int(head.headers["Content-Length"])) == (get.status_code, len(get.content))
    assert server.http.head("/").is_success and server.http.head("/metrics").is_success
    assert 'count{route="/docs",status="200"} 2.0' in server.http.get("/metrics").text


def test_an_idle_connection_is_closed_after_the_time_that_is_set(url):
    # The wait for the close gives up before the default of 75 seconds.
    with (
        serving(url, idle_timeout_seconds=1) as server,
        socket.create_connection(("127.0.0.1", server.port), 60) as idle,
    ):
        idle.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        with idle.makefile("rb") as answers:
            assert answers.read().startswith(b"HTTP/1.1 200 ")

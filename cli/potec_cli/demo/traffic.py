"""The shop's side of the HTTP traffic."""

import http.client
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event

import orjson

from potec.errors import PotecError
from potec.records import Json

_CONNECTIONS = 16
_TIMEOUT_SECONDS = 60
_TRIES = 10


def post_all(port: int, path: str, bodies: Sequence[Json], advance: Callable[[int], None]) -> list[Json]:
    """Sends the bodies over several connections. Gives the answers in their order."""
    answers: list[Json] = [{}] * len(bodies)
    abandoned = Event()

    def send_share(first: int) -> None:
        with closing(_connect(port)) as connection:
            for index in range(first, len(bodies), _CONNECTIONS):
                if abandoned.is_set():
                    return
                answers[index] = _post(connection, path, bodies[index])
                advance(1)

    with ThreadPoolExecutor(_CONNECTIONS) as pool:
        try:
            list(pool.map(send_share, range(_CONNECTIONS)))
        finally:
            abandoned.set()  # or Ctrl-C would wait for the whole round
    return answers


def is_ready(port: int, model: str | None = None) -> bool:
    """Whether the service is ready, and serves this model where one is named."""
    try:
        with closing(_connect(port)) as connection:
            connection.request("GET", "/readyz")
            response = connection.getresponse()
            return response.status == 200 and (model is None or orjson.loads(response.read())["model"] == model)
    except (OSError, http.client.HTTPException):
        return False


def wait_for_model(port: int, model: str) -> None:
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while not is_ready(port, model):
        if time.monotonic() > deadline:
            raise PotecError(f"The service did not take up model {model}. service.log in the demo's folder says why.")
        time.sleep(0.1)


def _connect(port: int) -> http.client.HTTPConnection:
    return http.client.HTTPConnection("127.0.0.1", port, timeout=_TIMEOUT_SECONDS)


def _post(connection: http.client.HTTPConnection, path: str, body: Json) -> Json:
    """A slow disk can earn a 503. Every body has an id, which makes it safe to send again."""
    for _ in range(_TRIES):
        try:
            connection.request("POST", path, orjson.dumps(body), {"Content-Type": "application/json"})
            response = connection.getresponse()
            content = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise PotecError(
                f"The service stopped answering ({error}). See service.log in the demo's folder."
            ) from None
        if response.status != 503:
            break
        time.sleep(1)
    if response.status >= 300:
        raise PotecError(f"POST {path} was answered {response.status}: {content.decode(errors='replace')}")
    answer: Json = orjson.loads(content) if content else {}
    return answer

"""Sends a request, and retries it after a transient failure. Only requests that are safe to repeat come here."""

import json
import random
import time
from typing import NamedTuple

import httpx

from potec_client.errors import RefusedError, UnavailableError
from potec_client.records import Json

_FIRST_BACKOFF_SECONDS = 0.1
_MAX_BACKOFF_SECONDS = 2.0
_MAX_DETAIL_LENGTH = 300


class Reply(NamedTuple):
    response: httpx.Response
    retried: bool  # an earlier try may have taken effect


class Connection:
    def __init__(self, url: str, key: str | None, timeout: float, retries: int) -> None:
        if httpx.URL(url).scheme not in ("http", "https"):
            raise ValueError("The service's URL must start with http:// or https://.")
        if not timeout > 0 or retries < 0:
            raise ValueError("timeout must be above 0, and retries at least 0.")
        # httpx would quote a key that is no valid header in its error, and errors end up in logs.
        if key and not (key.isprintable() and key == key.strip()):
            raise ValueError("The key holds a line break or a control character, or has a space at one end.")
        headers = {b"Authorization": f"Bearer {key}".encode()} if key else {}
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout)
        self._retries = retries

    def close(self) -> None:
        self._http.close()

    def send(self, method: str, path: str, body: Json | None = None, id: str | None = None) -> Reply:
        """The first reply that is not a transient failure. `id` is what makes the request safe to repeat."""
        content = None if body is None else json.dumps(body, allow_nan=False, separators=(",", ":"))
        headers = {} if body is None else {"Content-Type": "application/json"}
        failure: httpx.RequestError | None = None
        for attempt in range(self._retries + 1):
            try:
                response = self._http.request(method, path, content=content, headers=headers)
            except httpx.RequestError as error:
                failure = error
                cause = f"{type(error).__name__}: {error}"
                retry_after = 0.0
            else:
                if not (response.is_server_error or response.status_code in (408, 429)):
                    return Reply(response, attempt > 0)
                failure = None
                cause = f"{response.status_code}: {_detail(response)}"
                retry_after = _retry_after(response)
            if attempt < self._retries:
                time.sleep(_backoff(attempt, retry_after))
        message = f"{method} {path} failed {self._retries + 1} time(s), last with {cause}"
        raise UnavailableError(message, id) from failure

    def call(self, method: str, path: str, body: Json | None = None, id: str | None = None) -> Json:
        """The body of a successful answer."""
        return body_or_raise(self.send(method, path, body, id).response)


def body_or_raise(response: httpx.Response) -> Json:
    if not response.is_success:
        raise RefusedError(response.status_code, _detail(response))
    if response.status_code == 204:
        return {}
    answer = _json_object(response)
    if answer is None:
        raise RefusedError(response.status_code, "The answer is not a JSON object. Is this the URL of a potec service?")
    return answer


def _backoff(attempt: int, retry_after: float) -> float:
    """Exponential backoff. Its jitter keeps many clients from coming back at one moment."""
    doubled = _FIRST_BACKOFF_SECONDS * 2.0 ** min(attempt, 10)
    return min(retry_after + random.uniform(0.5, 1) * doubled, _MAX_BACKOFF_SECONDS)


def _retry_after(response: httpx.Response) -> float:
    seconds = response.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else 0.0


def _detail(response: httpx.Response) -> str:
    """The service explains itself in `detail`. A proxy in front of it may send anything."""
    detail = (_json_object(response) or {}).get("detail")
    return str(detail or response.text[:_MAX_DETAIL_LENGTH] or response.reason_phrase)


def _json_object(response: httpx.Response) -> Json | None:
    try:
        body = response.json()
    except ValueError:
        return None
    return body if isinstance(body, dict) else None

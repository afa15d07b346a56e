"""Access control: the two keys, loopback only where none is set, and no cross-origin requests that change things."""

import base64
import hashlib
import hmac
import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from pydantic import SecretStr
from starlette.exceptions import HTTPException
from starlette.types import Scope

from potec.settings import Settings

PERSONALIZER_PREFIX = "/personalizer/"
PROBE_PATHS = frozenset({"/healthz", "/readyz"})
DECIDING_PATHS = frozenset({"/v1/decisions", "/v1/slates", "/v1/activations", "/v1/rewards", "/v1/events"})
_SAFE_METHODS = frozenset({"GET", "HEAD"})

Headers = dict[bytes, bytes]


class AccessControl:
    def __init__(self, settings: Settings) -> None:
        self._api_key = _digest_of(settings.api_key)
        self._admin_key = _digest_of(settings.admin_key)
        self.has_keys = bool(self._api_key or self._admin_key)

    def check(self, scope: Scope, headers: Headers) -> None:
        """Raises an HTTPException of 401 or 403 if the request is not allowed."""
        path = scope["path"]
        if path in PROBE_PATHS:
            return
        if self.has_keys:
            self._check_key(headers, path)
        else:
            _check_local(headers, scope.get("client"))
        if (b"origin" in headers or b"sec-fetch-site" in headers) and scope["method"] not in _SAFE_METHODS:
            _check_origin(headers)

    def _check_key(self, headers: Headers, path: str) -> None:
        deciding = path in DECIDING_PATHS or path.startswith(PERSONALIZER_PREFIX)
        # Digests are compared, so that the time taken says nothing of a key's length either.
        given = hashlib.sha256(_key_in(headers, path)).digest()
        is_api = hmac.compare_digest(given, self._api_key)
        is_admin = hmac.compare_digest(given, self._admin_key)
        if is_admin or (is_api and deciding):
            return
        if deciding:
            detail = "The key is missing or wrong. Send the value of POTEC_API_KEY as `Authorization: Bearer KEY`."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
        if not self._admin_key:
            raise HTTPException(403, "This route is closed, since POTEC_ADMIN_KEY is not set. Set it and restart.")
        # A browser that has been given the wrong one of the two keys asks again only after a 401.
        if is_api and not headers.get(b"authorization", b"").lower().startswith(b"basic"):
            raise HTTPException(403, "This route needs POTEC_ADMIN_KEY. The API key only decides and rewards.")
        detail = (
            "The key is missing or wrong. Send POTEC_ADMIN_KEY as a Bearer token, or as the password of HTTP Basic."
        )
        raise HTTPException(401, detail, {"WWW-Authenticate": 'Basic realm="potec", charset="UTF-8"'})


@lru_cache(64)
def is_loopback(host: str) -> bool:
    """Judges by the name or address alone, since whoever owns a name decides what DNS says of it."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _check_local(headers: Headers, client: tuple[str, int] | None) -> None:
    if not _names_loopback(headers.get(b"host", b"localhost")) or (client and _is_remote(client[0])):
        raise HTTPException(
            403, "Without keys the service answers only on localhost. Set POTEC_API_KEY and POTEC_ADMIN_KEY."
        )


@lru_cache(64)
def _names_loopback(host: bytes) -> bool:
    try:
        return b"@" not in host and is_loopback(urlsplit("//" + host.decode()).hostname or "")
    except ValueError:
        return False


@lru_cache(64)
def _is_remote(peer: str) -> bool:
    try:
        ipaddress.ip_address(peer)
    except ValueError:  # The peer is not on a network.
        return False
    return not is_loopback(peer)


def _check_origin(headers: Headers) -> None:
    """Stops cross-site request forgery: a browser sends any page's requests with the user's password."""
    if site := headers.get(b"sec-fetch-site"):
        same = site in (b"same-origin", b"none")  # This holds even behind a proxy that rewrites Host
    else:
        same = headers.get(b"origin", b"").partition(b"://")[2].lower() == headers.get(b"host", b"?").lower()
    if not same:
        raise HTTPException(403, "A web page of another origin may not call this service. Call it from your server.")


def _key_in(headers: Headers, path: str) -> bytes:
    if path.startswith(PERSONALIZER_PREFIX) and (key := headers.get(b"ocp-apim-subscription-key")):
        return key
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    try:
        return base64.b64decode(credentials).partition(b":")[2] if scheme.lower() == b"basic" else b""
    except ValueError:
        return b""


def _digest_of(key: SecretStr | None) -> bytes:
    """The key's SHA-256. For a key that is not set it is empty, which no digest equals."""
    text = key.get_secret_value().strip() if key else ""
    return hashlib.sha256(text.encode(errors="surrogateescape")).digest() if text else b""

"""Database URLs, read and shown without giving their passwords away."""

import re
from typing import Any
from urllib.parse import unquote

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from potec.errors import InvalidInputError

_DEFAULT_PORT = "5432"
# The user and password end where SQLAlchemy ends them, so that no part of a password is taken for a host.
_HOST_LIST = re.compile(r"postgres(?:ql)?(?:\+\w+)?://(?:[^:/]*(?::[^@]*)?@)?+(?P<hosts>[^/?@,]*,[^/?@]*)(?=[/?]|$)")
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:\[\]]+))(?::(?P<port>[0-9]{1,5}))?")


def parse_url(text: str, name: str) -> URL:
    """`name` is the setting or flag that the text came from. The text itself is never repeated."""
    try:
        url = _make_url(text.strip())
    except (ArgumentError, ValueError):
        url = None
    # A bare @ in a password leaves the rest of the password in the host's part, where messages would show it.
    if url is None or (url.password is not None and "@" in f"{url.host}{url.database}"):
        raise InvalidInputError(
            f"{name} is not a database URL. Write it as sqlite:///potec.db or postgresql://user:password@host/name, "
            "with any @, / or % in the password as %40, %2F or %25."
        )
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.drivername.startswith("postgresql+psycopg"):
        # From a server that was set up without a locale, the driver would otherwise give bytes for text.
        url = url.set(query={"client_encoding": "utf8", **url.query})
    return url


def _make_url(text: str) -> URL:
    """SQLAlchemy's URL has room for one port, so libpq's list `h1:5432,h2:5433` is repeated as options."""
    listed = _HOST_LIST.match(text)
    if listed is None:
        return make_url(text)
    hosts = []
    ports = []
    for entry in listed["hosts"].split(","):
        parts = _HOST.fullmatch(entry)
        if parts is None:
            raise ValueError("An entry of the list is not a host.")
        hosts.append(unquote(parts["ipv6"] or parts["name"]))
        ports.append(parts["port"])
    url = make_url(text[: listed.start("hosts")] + text[listed.end("hosts") :]).set(host=",".join(hosts))
    if not any(ports):
        return url
    return url.update_query_dict({"host": ",".join(hosts), "port": ",".join(port or _DEFAULT_PORT for port in ports)})


def has_several_hosts(url: URL) -> bool:
    hosts = url.normalized_query.get("host") or (url.host or "",)
    return len(hosts) > 1 or "," in hosts[0]


def connect_args(url: URL) -> dict[str, Any]:
    """What every engine for this URL must tell its driver.

    psycopg prepares a statement that it runs often, under a name such as `_pg3_0` that all its connections use. Behind
    a pooler that shares server connections, one client would then run another's statement in place of its own.
    """
    return {"prepare_threshold": None} if url.drivername == "postgresql+psycopg" else {}


def redacted(url: URL) -> str:
    """The URL for a message. Its options are left out, since drivers take secrets there under many names."""
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string(hide_password=True)


def redacted_cause(error: BaseException, url: URL) -> str:
    """The driver's own first line, without the statement, its parameters or any password."""
    lines = str(getattr(error, "orig", None) or error).strip().splitlines()
    cause = " ".join(lines[0].split()) if lines else type(error).__name__
    secrets = [url.password]
    for option, values in url.normalized_query.items():
        if "pass" in option.lower() or "pwd" in option.lower():
            secrets += values
    for secret in filter(None, secrets):
        cause = cause.replace(secret, "***")
    return cause.rstrip(".")

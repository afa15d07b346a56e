"""Database URLs, read and shown without giving their passwords away."""

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from potec.errors import InvalidInputError


def parse_url(text: str, name: str) -> URL:
    """`name` is the setting or flag that the text came from. The text itself is never repeated."""
    try:
        url = make_url(text.strip())
    except (ArgumentError, ValueError):
        url = None
    # A bare @ in a password leaves the rest of the password in the host's place, where messages would show it.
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


def shown(url: URL) -> str:
    """The URL for a message. Its options are left out, since drivers take secrets there under many names."""
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string(hide_password=True)


def cause_of(error: BaseException, url: URL) -> str:
    """The driver's own first line, without the statement, its parameters or any password."""
    lines = str(getattr(error, "orig", None) or error).strip().splitlines()
    cause = " ".join(lines[0].split()) if lines else type(error).__name__
    options = url.normalized_query
    secrets = [
        url.password,
        *(v for key in options if "pass" in key.lower() or "pwd" in key.lower() for v in options[key]),
    ]
    for secret in filter(None, secrets):
        cause = cause.replace(secret, "***")
    return cause.rstrip(".")

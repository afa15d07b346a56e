"""Renders the page. It has no script, and its Content-Security-Policy lets none run."""

import base64
import hashlib
from datetime import UTC, datetime
from functools import cache
from typing import Any

from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from potec import wording
from potec_service.dashboard import charts

_UNITS = ((86400, "day"), (3600, "hour"), (60, "minute"), (1, "second"))


def render(status: int, **values: Any) -> HTMLResponse:
    headers = {"Content-Security-Policy": _security_policy(), "Cache-Control": "no-store"}
    return HTMLResponse(_environment().get_template("page.html").render(values), status, headers)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"number": wording.number, "count": _count, "moment": _moment, "duration": _duration}
    environment.globals["frame"] = charts
    return environment


@cache
def _security_policy() -> str:
    style = _environment().get_template("style.css").render()
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    allowed = f"style-src 'sha256-{digest}'; img-src data:; form-action 'self'"
    return f"default-src 'none'; base-uri 'none'; frame-ancestors 'none'; {allowed}"


def _count(value: float) -> str:
    return f"{value:,.0f}"


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%d %b %Y, %H:%M:%S")


def _duration(seconds: float) -> str:
    """In the largest unit of which there are at least two, or exactly one."""
    size, unit = next(((size, unit) for size, unit in _UNITS if seconds >= 2 * size or seconds == size), _UNITS[-1])
    amount = round(max(seconds, 0) / size)
    return f"{amount} {unit}{'' if amount == 1 else 's'}"

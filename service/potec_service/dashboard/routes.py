"""The page and its forms. Keys and the origin of a form are checked by the middleware.

All forms post to the page's own address, so that it works under any prefix that a proxy gives it.
"""

import time
from typing import Any
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from potec.errors import InvalidInputError, PotecError
from potec.promotion.manual import promote_manually, roll_back_manually
from potec.store.registry import Expected
from potec_service.dashboard.overview import PERIODS, read_overview
from potec_service.dashboard.page import render
from potec_service.dashboard.preview import TryForm, try_request
from potec_service.http.problems import status_and_detail
from potec_service.state import CurrentService, Service

router = APIRouter(include_in_schema=False)

_REASON = "on the dashboard."
_MAX_FORM_FIELDS = 10


@router.get("/")
def show(service: CurrentService, period: str = "day", changed: str | None = None) -> Response:
    return _page(service, period, changed=changed is not None)


@router.post("/")
async def submit(request: Request, service: CurrentService, period: str = "day") -> Response:
    try:
        form = dict(parse_qsl((await request.body()).decode(), max_num_fields=_MAX_FORM_FIELDS))
    except ValueError:
        raise InvalidInputError("The body is not one of the dashboard's forms.") from None
    handle = _try_context if form.get("do") == "try" else _change_live_model
    return await run_in_threadpool(handle, service, period, form)


def _try_context(service: Service, period: str, form: dict[str, str]) -> Response:
    typed = TryForm(form.get("context", ""), form.get("subject", ""), "exclude_seen" in form)
    try:
        tried = try_request(service, typed)
    except PotecError as error:
        status, detail = status_and_detail(error)
        return _page(service, period, status, typed=typed, try_error=detail)
    return _page(service, period, typed=typed, tried=tried)


def _change_live_model(service: Service, period: str, form: dict[str, str]) -> Response:
    # The form names the live model that it showed, so that a second click on "Roll back" cannot go back two models.
    shown = Expected(live=form.get("live") or None)
    try:
        if form.get("do") == "promote":
            promote_manually(service.db, form.get("model", ""), _REASON, shown)
        elif form.get("do") == "rollback":
            roll_back_manually(service.db, _REASON, shown)
        else:
            raise InvalidInputError("The form asks for nothing that the dashboard does.")
    except PotecError as error:
        status, detail = status_and_detail(error)
        return _page(service, period, status, refusal=detail)
    service.reloader.refresh()
    return RedirectResponse(f"./?period={_valid_period(period)}&changed", 303)


def _page(service: Service, period: str, status: int = 200, **outcome: Any) -> Response:
    period = _valid_period(period)
    view = read_overview(service, period, time.time())
    return render(status, view=view, settings=service.settings, period=period, periods=PERIODS, **outcome)


def _valid_period(period: str) -> str:
    return period if period in PERIODS else "day"

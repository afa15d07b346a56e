"""The page and its forms. Keys and the origin of a form are checked by the middleware.

All forms post to the page's own address, so that it works under any prefix that a proxy gives it.
"""

import time
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from potec.errors import InvalidInputError, PotecError
from potec.promotion.manual import promote_manually, roll_back_manually
from potec.records import DEFAULT_SCENARIO
from potec.store.registry import Expected
from potec.wording import scenario_flag
from potec_service.dashboard.overview import PERIODS, read_overview
from potec_service.dashboard.page import render
from potec_service.dashboard.preview import TryForm, try_request
from potec_service.http.problems import status_and_detail
from potec_service.state import CurrentService, Service

router = APIRouter(include_in_schema=False)

_REASON = "on the dashboard."
_MAX_FORM_FIELDS = 10


@dataclass(frozen=True)
class Address:
    """What the page shows, as its URL says."""

    period: str
    scenario: str

    def link(self, period: str | None = None, scenario: str | None = None) -> str:
        """To this page, or to that of another period or scenario."""
        query = {"period": period or self.period, "scenario": scenario or self.scenario}
        if query["scenario"] == DEFAULT_SCENARIO:
            del query["scenario"]
        return f"./?{urlencode(query)}"


async def _address(service: CurrentService, period: str = "day", scenario: str = DEFAULT_SCENARIO) -> Address:
    service.reloaders.of(scenario)  # It refuses an unknown one.
    return Address(period if period in PERIODS else "day", scenario)


CurrentAddress = Annotated[Address, Depends(_address)]


@router.get("/")
def show(service: CurrentService, address: CurrentAddress, changed: str | None = None) -> Response:
    return _page(service, address, changed=changed is not None)


@router.post("/")
async def submit(request: Request, service: CurrentService, address: CurrentAddress) -> Response:
    try:
        form = dict(parse_qsl((await request.body()).decode(), max_num_fields=_MAX_FORM_FIELDS))
    except ValueError:
        raise InvalidInputError("The body is not one of the dashboard's forms.") from None
    handle = _try_context if form.get("do") == "try" else _change_live_model
    return await run_in_threadpool(handle, service, address, form)


def _try_context(service: Service, address: Address, form: dict[str, str]) -> Response:
    typed = TryForm(form.get("context", ""), form.get("subject", ""), "exclude_seen" in form)
    try:
        tried = try_request(service, address.scenario, typed)
    except PotecError as error:
        status, detail = status_and_detail(error)
        return _page(service, address, status, typed=typed, try_error=detail)
    return _page(service, address, typed=typed, tried=tried)


def _change_live_model(service: Service, address: Address, form: dict[str, str]) -> Response:
    # The form names the live model that it showed, so that a second click on "Roll back" cannot go back two models.
    shown = Expected(live=form.get("live") or None)
    db = service.db.for_scenario(address.scenario)
    try:
        if form.get("do") == "promote":
            promote_manually(db, form.get("model", ""), _REASON, shown)
        elif form.get("do") == "rollback":
            roll_back_manually(db, _REASON, shown)
        else:
            raise InvalidInputError("The form asks for nothing that the dashboard does.")
    except PotecError as error:
        status, detail = status_and_detail(error)
        return _page(service, address, status, refusal=detail)
    service.reloaders.refresh()
    return RedirectResponse(f"{address.link()}&changed", 303)


def _page(service: Service, address: Address, status: int = 200, **outcome: Any) -> Response:
    view = read_overview(service, address.scenario, address.period, time.time())
    page = {"view": view, "settings": view.scenario.settings, "flag": scenario_flag(address.scenario)}
    return render(status, address=address, period=address.period, periods=PERIODS, **page, **outcome)

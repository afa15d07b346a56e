"""Reading a decision, and changing the catalogue."""

import time
from collections.abc import Callable
from typing import Annotated

import orjson
from fastapi import APIRouter, Path, Request, Response

from potec.checking import check_id
from potec.errors import NotFoundError
from potec.store import catalogue, logs
from potec_service.http import openapi
from potec_service.http.bodies import parse_object
from potec_service.http.routes import responses
from potec_service.http.routes.path_ids import ID
from potec_service.http.routes.requests import ActionsRequest
from potec_service.state import CurrentService, Service

router = APIRouter(tags=["records"])


@router.get(
    f"/v1/decisions/{{decision_id:{ID}}}", response_model=responses.Log, responses=openapi.error_responses(404, 422)
)
async def read_decision(decision_id: Annotated[str, Path(examples=["visit-81"])], service: CurrentService) -> Response:
    """The decision's log record, with its reward so far."""
    check_id(decision_id, "decision_id")
    rules = logs.RewardRules.of(service.settings)
    log = await service.pools.reads.run(lambda: logs.get(service.db, decision_id, rules, time.time()))
    return Response(orjson.dumps(logs.as_record(log)), media_type="application/json")


@router.put(
    "/v1/actions",
    responses=openapi.error_responses(400, 413, 415, 422),
    openapi_extra=openapi.request_body(ActionsRequest),
)
async def put_actions(request: Request, service: CurrentService) -> responses.CatalogueVersion:
    """Adds or updates actions, all or none. Every worker serves them within the reload interval."""
    body = await request.body()

    def put() -> catalogue.Outcome:
        return catalogue.put(service.db, ActionsRequest.check(parse_object(body)).to_records())

    outcome = await _change(service, put)
    return responses.CatalogueVersion(catalogue_version=outcome.version)


@router.delete(f"/v1/actions/{{action:{ID}}}", status_code=204, responses=openapi.error_responses(404, 422))
async def remove_action(action: Annotated[str, Path(examples=["sku-2"])], service: CurrentService) -> None:
    """Retires an action. Every worker stops serving it within the reload interval; its logs are kept."""
    outcome = await _change(service, lambda: catalogue.remove(service.db, [check_id(action, "action")]))
    if not outcome.retired:
        raise NotFoundError(f"The catalogue has no action {action!r}.")


async def _change(service: Service, change: Callable[[], catalogue.Outcome]) -> catalogue.Outcome:
    """Makes a change of the catalogue, and reloads, so that this worker serves it before it answers."""

    def change_and_reload() -> catalogue.Outcome:
        outcome = change()
        service.reloader.refresh()
        return outcome

    return await service.pools.catalogue.run(change_and_reload)

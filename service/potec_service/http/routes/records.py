"""Reading a decision, and changing the catalogue."""

import time
from collections.abc import Callable
from typing import Annotated

import orjson
from fastapi import APIRouter, Path, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from potec.checking import check_id
from potec.errors import NotFoundError
from potec.store import catalogue, logs
from potec_service.decisions.inputs import read_actions
from potec_service.http.bodies import parse_object
from potec_service.http.routes import schemas
from potec_service.state import CurrentService, Service


class _IdConvertor(PathConvertor):
    regex = r"[\s\S]+"  # slashes and line breaks too


register_url_convertor("id", _IdConvertor())
router = APIRouter(tags=["records"])


@router.get("/v1/decisions/{decision_id:id}", response_model=schemas.Log, responses=schemas.problems(404, 422))
async def read_decision(decision_id: Annotated[str, Path(examples=["visit-81"])], service: CurrentService) -> Response:
    """The decision's log record, with its reward so far."""
    name, rules = check_id(decision_id, "decision_id"), logs.RewardRules.of(service.settings)
    log = await service.lanes.reading.run(lambda: logs.get(service.db, name, rules, time.time()))
    return Response(orjson.dumps(logs.as_record(log)), media_type="application/json")


@router.put(
    "/v1/actions",
    responses=schemas.problems(400, 413, 415, 422),
    openapi_extra=schemas.request_body(schemas.ActionsRequest),
)
async def put_actions(request: Request, service: CurrentService) -> schemas.CatalogueVersion:
    """Adds or updates actions, all or none. Every worker serves them within the reload interval."""
    body = await request.body()
    outcome = await _change(service, lambda: catalogue.put(service.db, read_actions(parse_object(body))))
    return schemas.CatalogueVersion(catalogue_version=outcome.version)


@router.delete("/v1/actions/{action:id}", status_code=204, responses=schemas.problems(404, 422))
async def remove_action(action: Annotated[str, Path(examples=["sku-2"])], service: CurrentService) -> None:
    """Retires an action. Every worker stops serving it within the reload interval; its logs are kept."""
    outcome = await _change(service, lambda: catalogue.remove(service.db, [check_id(action, "action")]))
    if not outcome.retired:
        raise NotFoundError(f"The catalogue has no action {action!r}.")


async def _change(service: Service, change: Callable[[], catalogue.Outcome]) -> catalogue.Outcome:
    """This worker serves the change before it answers."""

    def change_and_follow() -> catalogue.Outcome:
        outcome = change()
        service.reloader.refresh()
        return outcome

    return await service.lanes.catalogue.run(change_and_follow)

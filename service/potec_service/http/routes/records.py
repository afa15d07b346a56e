"""Reading a decision, and reading and changing the catalogue."""

import asyncio
import time
from collections.abc import Callable
from typing import Annotated

import orjson
from fastapi import APIRouter, Path, Request, Response

from potec.checking import check_id
from potec.errors import NotFoundError
from potec.records import Action
from potec.store import catalogue, logs, scenarios
from potec.store.eligibility import action_record
from potec.store.serving_patches import Patched, Patches
from potec.wording import quoted
from potec_service.http import openapi
from potec_service.http.bodies import SMALL_BODY_BYTES, parse_object
from potec_service.http.routes import responses
from potec_service.http.routes.path_ids import ID
from potec_service.http.routes.requests import ActionsRequest, PatchRequest
from potec_service.state import CurrentService, Service

MAX_BYTES_WITH_DECISIONS = 64 * 2**10  # A larger PATCH would hold up the decisions of its commit.
# Another worker's commit may hold the catalogue's lock for a moment. These are the pauses before each attempt.
PATCH_PAUSES_SECONDS = (0, 0.002, 0.005, 0.01, 0.02)
router = APIRouter(tags=["records"])


@router.get(
    f"/v1/decisions/{{decision_id:{ID}}}", response_model=responses.Log, responses=openapi.error_responses(404, 422)
)
async def read_decision(decision_id: Annotated[str, Path(examples=["visit-81"])], service: CurrentService) -> Response:
    """The decision's log record, with its reward so far."""
    check_id(decision_id, "decision_id")
    rules_of = scenarios.reward_rules(service.db, service.settings)
    log = await service.pools.reads.run(lambda: logs.get(service.db, decision_id, rules_of, time.time()))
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


@router.patch(
    "/v1/actions",
    response_model=responses.Patched,
    responses=openapi.error_responses(400, 404, 413, 415, 422),
    openapi_extra=openapi.request_body(PatchRequest),
)
async def patch_actions(request: Request, service: CurrentService) -> Response:
    """Changes the given features and keeps the rest; null removes one. It is served within the reload interval."""
    return Response(await patch(service, await request.body()), media_type="application/json")


async def patch(service: Service, body: bytes) -> bytes:
    """The middleware calls this directly, as it does the deciding routes, since stock changes many times a second."""

    def check() -> list[Action]:
        return PatchRequest.check(parse_object(body)).to_records()

    patches = check() if len(body) <= SMALL_BODY_BYTES else await service.pools.compute.run(check)
    patched = await _patch_with_decisions(service, patches) if len(body) <= MAX_BYTES_WITH_DECISIONS else None
    if patched is None:
        outcome = await service.pools.catalogue.run(lambda: catalogue.merge(service.db, patches))
        patched = Patched(catalogue_version=outcome.version, ignored=list(dict.fromkeys(outcome.ignored)))
    if patches and len(patched["ignored"]) == len({patch.action for patch in patches}):
        raise NotFoundError(
            f"The catalogue has none of these actions, such as {quoted(patches[0].action)}. PUT /v1/actions adds them."
        )
    if service.reloaders.claim_early_step():
        await service.pools.reads.run(service.reloaders.follow_catalogue)
    return orjson.dumps(patched)


async def _patch_with_decisions(service: Service, patches: list[Action]) -> Patched | None:
    """None if the changes cannot share a commit with the decisions, as during an import of actions."""
    for pause in PATCH_PAUSES_SECONDS:
        if pause:
            await asyncio.sleep(pause)
        if patched := await service.writer.patch(Patches(patches, time.time())):
            return patched
    return None


@router.get(
    f"/v1/actions/{{action:{ID}}}", response_model=responses.ActionRecord, responses=openapi.error_responses(404, 422)
)
async def read_action(action: Annotated[str, Path(examples=["sku-1"])], service: CurrentService) -> Response:
    """The action's record, as it is stored now."""
    check_id(action, "action")
    db = service.db
    found = await service.pools.reads.run(lambda: catalogue.find(db, [action], catalogue.current_version(db)))
    if not found:
        raise NotFoundError(f"The catalogue has no action {action!r}.")
    return Response(orjson.dumps(action_record(found[action])), media_type="application/json")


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
        service.reloaders.refresh()
        return outcome

    return await service.pools.catalogue.run(change_and_reload)

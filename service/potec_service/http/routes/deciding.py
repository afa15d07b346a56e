"""The routes that carry the traffic. Each is a function from a checked request to the bytes of its answer.

`Front` calls them through `HANDLERS`, since FastAPI's routing and validation would cost more than the decision.
The router holds the same handlers, for the OpenAPI document and for the 405 of a wrong method.
"""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import orjson
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from potec.records import Json
from potec.store.serving import DecisionRow
from potec_service.decisions import inputs
from potec_service.decisions.decider import Decider
from potec_service.http.bodies import SMALL_BYTES, parse_object
from potec_service.http.routes import schemas
from potec_service.state import CurrentService, Service

T = TypeVar("T")
Answering = Callable[[Decider, T], Awaitable[bytes | None]]
HANDLERS: dict[str, Callable[[Service, bytes], Awaitable[bytes | None]]] = {}
router = APIRouter(tags=["deciding"])


def _post(
    path: str, read: Callable[[Json], T], takes: type[BaseModel], gives: type[BaseModel] | None, *errors: int
) -> Callable[[Answering[T]], Answering[T]]:
    def register(answer: Answering[T]) -> Answering[T]:
        async def handle(service: Service, body: bytes) -> bytes | None:
            if len(body) <= SMALL_BYTES:
                return await answer(service.decider, read(parse_object(body)))
            return await answer(service.decider, await service.lanes.computing.run(lambda: read(parse_object(body))))

        async def endpoint(request: Request, service: CurrentService) -> Response:
            content = await handle(service, await request.body())
            return Response(content, media_type="application/json") if content else Response(status_code=204)

        HANDLERS[path] = handle
        router.post(
            path,
            name=answer.__name__,
            description=answer.__doc__,
            status_code=200 if gives else 204,
            response_model=gives,
            responses=schemas.problems(400, 413, 415, 422, *errors),
            openapi_extra=schemas.request_body(takes),
        )(endpoint)
        return answer

    return register


@_post("/v1/decisions", inputs.read_decision, schemas.DecisionRequest, schemas.Decision, 409)
async def decide(decider: Decider, request: inputs.DecisionRequest) -> bytes:
    """Chooses an action for a context, and answers once the decision is stored."""
    answer = await decider.decide(request)
    return _encode(_decision(answer.rows[0]), request, answer.ignored)


@_post("/v1/slates", inputs.read_slate, schemas.SlateRequest, schemas.Slate, 409)
async def fill_slate(decider: Decider, request: inputs.DecisionRequest) -> bytes:
    """Chooses distinct actions. Each place is a decision of its own, given the earlier ones, with its own reward."""
    answer = await decider.decide(request)
    places = [_decision(row) | {"position": row.position} for row in answer.rows]
    return _encode({"slate_id": answer.id, "decisions": places}, request, answer.ignored)


@_post("/v1/rewards", inputs.read_reward, schemas.RewardRequest, None, 404)
async def reward(decider: Decider, request: tuple[str, float, str | None]) -> None:
    """Stores a reward for a decision. A `reward_id` that the decision already has counts once."""
    await decider.reward(*request)


@_post("/v1/activations", inputs.read_activation, schemas.ActivationRequest, None, 404)
async def activate(decider: Decider, decision_id: str) -> None:
    """Says that a deferred decision was shown, so that it is trained on. Repeating this changes nothing."""
    await decider.activate(decision_id)


def _decision(row: DecisionRow) -> Json:
    return {
        "decision_id": row.decision_id,
        "action": row.action,
        "propensity": row.propensity,
        "cluster": row.cluster,
        "cluster_propensity": row.cluster_propensity,
        "model": row.model,
    }


def _encode(answer: Json, request: inputs.DecisionRequest, ignored: list[str]) -> bytes:
    with_candidates = request.eligibility and request.eligibility.candidates
    return orjson.dumps(answer | {"ignored": ignored} if with_candidates else answer)

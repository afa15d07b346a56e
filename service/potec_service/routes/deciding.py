"""The routes that carry the traffic. Each is a function from a JSON body to the bytes of its answer.

`Front` calls these functions directly, since FastAPI's routing and validation would cost more than the decision.
The router holds the same functions, for the OpenAPI document and for the 405 of a wrong method.
"""

from collections.abc import Awaitable, Callable

import orjson
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from potec.records import Json
from potec.store.serving import DecisionRow
from potec_service import requests
from potec_service.bodies import parse_object
from potec_service.decider import Decider
from potec_service.routes import schemas
from potec_service.state import CurrentService

Handler = Callable[[Decider, Json], Awaitable[bytes | None]]
HANDLERS: dict[str, Handler] = {}
router = APIRouter(tags=["deciding"])


def _post(
    path: str, body: type[BaseModel], answer: type[BaseModel] | None, *errors: int
) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        async def endpoint(request: Request, service: CurrentService) -> Response:
            content = await handler(service.decider, parse_object(await request.body()))
            return Response(content, media_type="application/json") if content else Response(status_code=204)

        HANDLERS[path] = handler
        router.post(
            path,
            name=handler.__name__,
            description=handler.__doc__,
            status_code=200 if answer else 204,
            response_model=answer,
            responses=schemas.problems(400, 413, 422, *errors),
            openapi_extra=schemas.request_body(body),
        )(endpoint)
        return handler

    return register


@_post("/v1/decisions", schemas.DecisionRequest, schemas.Decision, 409)
async def decide(decider: Decider, body: Json) -> bytes:
    """Chooses an action for a context, and answers once the decision is stored."""
    request = requests.read_decision(body)
    answer = await decider.decide(request)
    decision = _decision(answer.rows[0])
    if request.eligibility and request.eligibility.candidates:
        decision["ignored"] = answer.ignored
    return orjson.dumps(decision)


@_post("/v1/slates", schemas.SlateRequest, schemas.Slate, 409)
async def fill_slate(decider: Decider, body: Json) -> bytes:
    """Chooses distinct actions. Each place is a decision of its own, given the earlier ones, with its own reward."""
    request = requests.read_slate(body)
    answer = await decider.decide(request)
    slate = {"slate_id": answer.id, "decisions": [_decision(row) | {"position": row.position} for row in answer.rows]}
    with_candidates = request.eligibility and request.eligibility.candidates
    return orjson.dumps(slate | {"ignored": answer.ignored} if with_candidates else slate)


@_post("/v1/rewards", schemas.RewardRequest, None, 404)
async def reward(decider: Decider, body: Json) -> None:
    """Stores a reward for a decision. A `reward_id` that the decision already has counts once."""
    await decider.reward(*requests.read_reward(body))


@_post("/v1/activations", schemas.ActivationRequest, None, 404)
async def activate(decider: Decider, body: Json) -> None:
    """Says that a deferred decision was shown, so that it is trained on. Repeating this changes nothing."""
    await decider.activate(requests.read_activation(body))


def _decision(row: DecisionRow) -> Json:
    return {
        "decision_id": row.decision_id,
        "action": row.action,
        "propensity": row.propensity,
        "cluster": row.cluster,
        "cluster_propensity": row.cluster_propensity,
        "model": row.model,
    }

"""The shapes and examples of the OpenAPI document. Requests are checked by `potec_service.decisions.inputs`, not by these."""

from http import HTTPStatus
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import models_json_schema

from potec.records import Json
from potec_service.decisions.inputs import MAX_ACTIONS, MAX_PLACES
from potec_service.http.problems import MEDIA_TYPE

Id = Annotated[str, Field(min_length=1)] | int
_CONTEXT = {"country": "DE", "device": "phone", "basket_value": 42.5}
_ACTION = {"action": "sku-1", "features": {"brand": "acme", "price": 9.5}, "cluster": "shoes"}
_DECISION = {
    "decision_id": "visit-81",
    "action": "sku-1",
    "propensity": 0.31,
    "cluster": "shoes",
    "cluster_propensity": 0.33,
    "model": "m3-4f2a9c1e",
}


def _examples(*examples: Json, closed: bool = False) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": list(examples)}, extra="forbid" if closed else "allow")


class Action(BaseModel):
    model_config = _examples(_ACTION, closed=True)
    action: Id
    features: Json | None = Field(None, description="Any JSON object.")
    cluster: Id | None = None


class _Choosing(BaseModel):
    context: Json = Field(description="Any JSON object that describes the user and the occasion.")
    candidates: list[Id | Action] | None = Field(
        None, description="Choose among these alone. A record is scored by the features that it brings."
    )
    exclude: list[Id] | None = Field(None, description="Never choose these.")
    defer: bool | None = Field(None, description="Train on the decision only once it has been activated.")


class DecisionRequest(_Choosing):
    model_config = _examples(
        {"context": _CONTEXT},
        {"context": _CONTEXT, "decision_id": "visit-81", "candidates": [_ACTION, "sku-2"], "defer": True},
        closed=True,
    )
    decision_id: Id | None = Field(None, description="Makes a retry safe: the same request gets the same answer.")


class SlateRequest(_Choosing):
    model_config = _examples({"context": _CONTEXT, "count": 3, "exclude": ["sku-2"]}, closed=True)
    count: int = Field(ge=1, le=MAX_PLACES, description="The slate is shorter where fewer actions are eligible.")
    slate_id: Id | None = Field(None, description="Makes a retry safe: the same request gets the same answer.")


class RewardRequest(BaseModel):
    model_config = _examples({"decision_id": "visit-81", "reward": 1, "reward_id": "click-1"}, closed=True)
    decision_id: Id
    reward: float = Field(description="Any finite number: a click, money, a negative cost.")
    reward_id: Id | None = Field(None, description="Makes a retry safe.")


class ActivationRequest(BaseModel):
    model_config = _examples({"decision_id": "visit-81"}, closed=True)
    decision_id: Id


class ActionsRequest(BaseModel):
    model_config = _examples({"actions": [_ACTION, {"action": "sku-2"}]}, closed=True)
    actions: list[Action] = Field(max_length=MAX_ACTIONS)


class _Chosen(BaseModel):
    decision_id: str
    action: str
    propensity: float = Field(gt=0, le=1, description="The exact probability that `model` had of choosing this action.")
    cluster: str | None
    cluster_propensity: float | None = Field(description="The same for the action's cluster.")
    model: str | None = Field(description="Null before there is a model, when the choice is uniform.")


class Decision(_Chosen):
    model_config = _examples(_DECISION)
    ignored: list[str] = Field([], description="With `candidates`: the bare ids that the catalogue lacks.")


class Place(_Chosen):
    position: int = Field(ge=1)


class Slate(BaseModel):
    model_config = _examples(
        {"slate_id": "page-7", "decisions": [_DECISION | {"decision_id": "page-7:1", "position": 1}]}
    )
    slate_id: str
    decisions: list[Place]
    ignored: list[str] = Field([], description="With `candidates`: the bare ids that the catalogue lacks.")


class Log(BaseModel):
    """The record that `potec export logs` writes."""

    model_config = _examples(_DECISION | {"context": _CONTEXT, "reward": 1})
    decision_id: str
    context: Json
    action: str
    propensity: float
    reward: float


class CatalogueVersion(BaseModel):
    model_config = _examples({"catalogue_version": 12})
    catalogue_version: int


class Problem(BaseModel):
    """An error, as RFC 9457 describes."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause and the remedy.")


_UNROUTED = (DecisionRequest, SlateRequest, RewardRequest, ActivationRequest, ActionsRequest, Problem)
_REFERENCE = "#/components/schemas/{model}"


def components() -> Json:
    """The schemas that FastAPI does not find in the routes' signatures."""
    _, schema = models_json_schema([(model, "validation") for model in _UNROUTED], ref_template=_REFERENCE)
    found: Json = schema["$defs"]
    return found


def request_body(model: type[BaseModel]) -> Json:
    return {"requestBody": {"required": True, "content": {"application/json": _schema_of(model)}}}


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """These errors, and those of every route that needs a key and the database."""
    return {
        status: {"description": HTTPStatus(status).phrase, "content": {MEDIA_TYPE: _schema_of(Problem)}}
        for status in sorted({*statuses, 401, 403, 503})
    }


def _schema_of(model: type[BaseModel]) -> Json:
    return {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}}

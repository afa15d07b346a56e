"""The schemas of the requests. Each one both checks a body and describes it in the OpenAPI document."""

import difflib
from functools import cache
from typing import Annotated, Any

from pydantic import ConfigDict, Field, PlainValidator, field_validator, model_validator

from potec import records
from potec.checking import MAX_LISTED, check_action, check_id, check_reward
from potec.records import Eligibility, Json
from potec_service.decisions.inputs import MAX_SLATE_LENGTH, DecisionInput
from potec_service.http.validation import Id, JsonObject, RequestSchema, WrittenId

MAX_ACTIONS = 10_000  # A PUT is one transaction, and decisions wait for it.
CONTEXT = {"country": "DE", "device": "phone", "basket_value": 42.5}  # for the examples
_ACTION = {"action": "sku-1", "features": {"brand": "acme", "price": 9.5}, "cluster": "shoes"}


def examples(*bodies: Json) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": list(bodies)})


@cache
def _null_fields(schema: type[RequestSchema]) -> Json:
    return dict.fromkeys(schema.model_fields)


class _Request(RequestSchema, extra="forbid"):
    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, body: Any) -> Any:
        """Refuses an unknown field, since ignoring a misspelt `exclude` would serve what the client forbade."""
        if not isinstance(body, dict):
            return body
        known = _null_fields(cls)
        completed = known | body  # A missing field counts as null, so that its check says what it must be.
        if len(completed) > len(known):
            unknown = next(name for name in body if name not in known)[:80]
            close = difflib.get_close_matches(unknown, known, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The fields are {', '.join(sorted(known))}."
            raise ValueError(f"{unknown!r} is not a field of this request. {hint}")
        return completed


class Action(_Request):
    model_config = examples(_ACTION)
    action: Id
    features: JsonObject | None = Field(None, description="Any JSON object.")
    cluster: Id | None = None


def _check_candidate(value: Any) -> str | records.Action:
    return check_action(value) if isinstance(value, dict) else check_id(value, "")


def _check_count(value: Any) -> int:
    if type(value) not in (int, float) or value not in range(1, MAX_SLATE_LENGTH + 1):
        raise ValueError(f"must be a whole number from 1 to {MAX_SLATE_LENGTH}.")
    return int(value)


_WrittenCount = Annotated[int, Field(ge=1, le=MAX_SLATE_LENGTH)]
Count = Annotated[int, PlainValidator(_check_count, json_schema_input_type=_WrittenCount)]
Candidate = Annotated[Any, PlainValidator(_check_candidate, json_schema_input_type=WrittenId | Action)]
Reward = Annotated[float, PlainValidator(lambda value: check_reward(value, ""), json_schema_input_type=float)]
_ACTION_LIST = Field(max_length=MAX_LISTED, fail_fast=True)


class _ChoiceRequest(_Request):
    context: JsonObject = Field(description="Any JSON object that describes the user and the occasion.")
    candidates: Annotated[list[Candidate], _ACTION_LIST] | None = Field(
        None, description="Choose among these alone. A record is scored by the features that it brings."
    )
    exclude: Annotated[list[Id], _ACTION_LIST] | None = Field(None, description="Never choose these.")
    defer: bool | None = Field(None, description="Train on the decision only once it has been activated.")

    def to_input(self, client_id: str | None, count: int | None = None) -> DecisionInput:
        eligibility = None
        if self.candidates is not None or self.exclude:
            candidates = None if self.candidates is None else tuple(self.candidates)
            eligibility = Eligibility(candidates, tuple(self.exclude or ()))
        return DecisionInput(self.context, eligibility, client_id, bool(self.defer), count)


class DecisionRequest(_ChoiceRequest):
    model_config = examples(
        {"context": CONTEXT},
        {"context": CONTEXT, "decision_id": "visit-81", "candidates": [_ACTION, "sku-2"], "defer": True},
    )
    decision_id: Id | None = Field(None, description="Makes a retry safe: the same request gets the same answer.")


class SlateRequest(_ChoiceRequest):
    model_config = examples({"context": CONTEXT, "count": 3, "exclude": ["sku-2"]})
    count: Count = Field(description="The slate is shorter where fewer actions are eligible.")
    slate_id: Id | None = Field(None, description="Makes a retry safe: the same request gets the same answer.")


class RewardRequest(_Request):
    model_config = examples({"decision_id": "visit-81", "reward": 1, "reward_id": "click-1"})
    decision_id: Id
    reward: Reward = Field(description="Any finite number: a click, money, a negative cost.")
    reward_id: Id | None = Field(None, description="Makes a retry safe.")


class ActivationRequest(_Request):
    model_config = examples({"decision_id": "visit-81"})
    decision_id: Id


class ActionsRequest(_Request):
    model_config = examples({"actions": [_ACTION, {"action": "sku-2"}]})
    actions: list[Action] = Field(max_length=MAX_ACTIONS, fail_fast=True)

    @field_validator("actions", mode="before")
    @classmethod
    def _name_the_remedy(cls, actions: Any) -> Any:
        if isinstance(actions, list) and len(actions) > MAX_ACTIONS:
            raise ValueError(f"must list at most {MAX_ACTIONS:,} action records. `potec import actions` takes more.")
        return actions

    def to_records(self) -> list[records.Action]:
        return [records.Action(each.action, each.features or {}, each.cluster) for each in self.actions]

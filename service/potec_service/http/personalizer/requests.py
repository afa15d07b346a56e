"""The schemas of the bodies that Personalizer's clients send."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator, TypeAdapter, field_validator, model_validator
from pydantic.alias_generators import to_camel

from potec.checking import MAX_LISTED, check_object
from potec.namespaces import merge_namespaces
from potec.records import Action, Eligibility, Json
from potec_service.decisions.inputs import DecisionInput
from potec_service.http.validation import Id, JsonObject, RequestSchema

_OBJECTS: TypeAdapter[list[Json] | None] = TypeAdapter(Annotated[list[JsonObject], Field(fail_fast=True)] | None)


def _merge_features(value: Any) -> Json:
    objects = _OBJECTS.validate_python(value) or []
    return check_object(merge_namespaces(objects), "")


Features = Annotated[Json, PlainValidator(_merge_features)]  # sent as a list of objects, and merged into one


class _Request(RequestSchema, alias_generator=to_camel):
    @model_validator(mode="before")
    @classmethod
    def _ignore_case(cls, body: Any) -> Any:
        """Hand-written .NET callers capitalise the names, and ignoring `ExcludedActions` would serve those actions."""
        if not isinstance(body, dict):
            return body
        values = {name.lower(): value for name, value in body.items()}
        return {field.alias: values.get(name.replace("_", "")) for name, field in cls.model_fields.items()}


class RankableAction(_Request):
    id: Id
    features: Features


class RankRequest(_Request):
    actions: list[RankableAction] = Field(max_length=MAX_LISTED, fail_fast=True)
    excluded_actions: Annotated[list[Id], Field(max_length=MAX_LISTED, fail_fast=True)] | None
    context_features: Features
    event_id: Id | None
    defer_activation: bool | None

    @field_validator("actions")
    @classmethod
    def _check_actions(cls, actions: list[RankableAction]) -> list[RankableAction]:
        if not actions:
            raise ValueError("there must be at least one.")
        if len({action.id for action in actions}) < len(actions):
            raise ValueError("each needs an id of its own, and two are the same.")
        return actions

    @field_validator("event_id", mode="before")
    @classmethod
    def _empty_is_missing(cls, event_id: Any) -> Any:
        return None if event_id == "" else event_id

    def to_input(self, first_is_baseline: bool) -> DecisionInput:
        candidates = tuple(Action(action.id, action.features) for action in self.actions)
        eligibility = Eligibility(candidates, tuple(self.excluded_actions or ()))
        request = DecisionInput(self.context_features, eligibility, self.event_id, bool(self.defer_activation))
        if first_is_baseline:
            excluded = set(eligibility.exclude)
            request.baseline = tuple(action.id for action in self.actions if action.id not in excluded)[:1]
        return request


class RewardRequest(_Request):
    value: float

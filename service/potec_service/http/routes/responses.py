"""The schemas of the answers, for the OpenAPI document. Their class names are published there."""

from pydantic import BaseModel, Field

from potec.records import Group, Json
from potec_service.http.routes.requests import CONTEXT, EVENT, examples

_DECISION = {
    "decision_id": "visit-81",
    "action": "sku-1",
    "propensity": 0.31,
    "cluster": "shoes",
    "cluster_propensity": 0.33,
    "model": "m3-4f2a9c1e",
}


class Chosen(BaseModel):
    """The columns of a stored decision that the deciding routes answer with."""

    decision_id: str
    action: str
    propensity: float = Field(gt=0, le=1, description="The exact probability that `model` had of choosing this action.")
    cluster: str | None
    cluster_propensity: float | None = Field(description="The same for the action's cluster.")
    model: str | None = Field(description="Null where no model chose: before there is one, and in the control group.")


class _AboutBaseline(BaseModel):
    group: Group | None = Field(None, description="Present if the request had an eligible `baseline`.")
    warnings: list[str] = Field([], description="Present if the `baseline` or the `filter` seems to be mistaken.")


class _WithFeatures(BaseModel):
    features: Json | None = Field(None, description="With `return_features`: those that the action was chosen with.")


class Decision(_WithFeatures, _AboutBaseline, Chosen, extra="allow"):
    model_config = examples(_DECISION)
    ignored: list[str] = Field([], description="With `candidates`: the bare ids that the catalogue lacks.")


class Place(_WithFeatures, Chosen):
    position: int = Field(ge=1)
    group: Group | None = Field(None, description="The slate's.")


class Slate(_AboutBaseline, extra="allow"):
    model_config = examples(
        {"slate_id": "page-7", "decisions": [_DECISION | {"decision_id": "page-7:1", "position": 1}]}
    )
    slate_id: str
    decisions: list[Place]
    ignored: list[str] = Field([], description="With `candidates`: the bare ids that the catalogue lacks.")


class Log(BaseModel, extra="allow"):
    """The record that `potec export logs` writes."""

    model_config = examples(_DECISION | {"context": CONTEXT, "reward": 1})
    decision_id: str
    context: Json
    action: str
    propensity: float
    reward: float


class EventsAccepted(BaseModel, extra="allow"):
    model_config = examples({"accepted": 2})
    accepted: int = Field(description="The events in the request, those with a repeated `event_id` included.")
    warnings: list[str] = Field([], description="Present if some event that should earn its value has none.")


class Subject(BaseModel, extra="allow"):
    model_config = examples({"subject": "u-17", "events": [EVENT], "decisions": []})
    subject: str
    events: list[Json] = Field(description="The records that `potec export events` writes, oldest first.")
    decisions: list[Log]


class Erased(BaseModel, extra="allow"):
    """How many of each were deleted."""

    model_config = examples({"events": 12, "decisions": 3, "rewards": 1})
    events: int
    decisions: int
    rewards: int


class CatalogueVersion(BaseModel, extra="allow"):
    model_config = examples({"catalogue_version": 12})
    catalogue_version: int


class Patched(CatalogueVersion):
    model_config = examples({"catalogue_version": 12, "ignored": []})
    ignored: list[str] = Field(description="The ids that the catalogue lacks. They are not added.")


class ActionRecord(BaseModel, extra="allow"):
    """The record that `potec export actions` writes."""

    model_config = examples({"action": "sku-1", "features": {"brand": "acme", "price": 9.5}})
    action: str
    features: Json
    cluster: str | None = None

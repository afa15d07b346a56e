"""What a serving model would do for a context. Nothing is sampled or logged."""

from dataclasses import dataclass

import numpy as np
import orjson

from potec.checking import check_object
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.policy.served import ModelPolicy
from potec.records import Decision, Json
from potec_service.models.traffic_split import TrafficSplit

_MAX_SHOWN = 8


@dataclass(frozen=True)
class Preview:
    model: str | None
    eligible: int
    likeliest: list[tuple[Decision, float]]  # each with its expected reward; empty for the uniform policy


def preview_context(split: TrafficSplit, text: str) -> list[Preview]:
    """The live model's preview, and that of any model on trial."""
    context = _parse_context(text)
    previews = []
    for served in split.policies:
        eligible = served.policy.consider({}).eligible
        if not eligible:
            raise NoEligibleActionError("The catalogue is empty. Fill it with `potec import actions FILE`.")
        likeliest = _likeliest(served.policy, context) if isinstance(served.policy, ModelPolicy) else []
        previews.append(Preview(served.model, eligible, likeliest))
    return previews


def _likeliest(policy: ModelPolicy, context: Json) -> list[tuple[Decision, float]]:
    choice = policy.consider(context)
    probabilities = choice.probabilities_by_index()
    indices = np.argsort(-probabilities, kind="stable")[:_MAX_SHOWN]
    decisions = (
        choice.decision_for(policy.action_index.name(index)) for index in indices.tolist() if probabilities[index]
    )
    return [(decision, choice.expected_reward(decision.action)) for decision in decisions if decision]


def _parse_context(text: str) -> Json:
    try:
        value = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise InvalidInputError(f'That is not JSON: {error}. A context looks like {{"country": "FR"}}.') from None
    # People paste the body of a request.
    if isinstance(value, dict) and value.keys() == {"context"} and isinstance(value["context"], dict):
        value = value["context"]
    return check_object(value, "context")

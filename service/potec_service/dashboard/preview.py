"""What a serving model would do for a context. Nothing is drawn or logged."""

from dataclasses import dataclass

import numpy as np
import orjson

from potec.checking import check_object
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.policy.served import ModelPolicy
from potec.records import Decision, Json
from potec_service.models.traffic_split import Lineup

_SHOWN = 8


@dataclass(frozen=True)
class Outlook:
    model: str | None
    eligible: int
    likeliest: list[tuple[Decision, float]]  # each with its expected reward; none where all are alike


def try_context(lineup: Lineup, text: str) -> list[Outlook]:
    """The live model's outlook, and that of any model on trial."""
    context, outlooks = _read(text), []
    for served in filter(None, (lineup.live, lineup.challenger)):
        eligible = served.policy.consider({}).eligible
        if not eligible:
            raise NoEligibleActionError("The catalogue is empty. Fill it with `potec import actions FILE`.")
        likeliest = _likeliest(served.policy, context) if isinstance(served.policy, ModelPolicy) else []
        outlooks.append(Outlook(served.model, eligible, likeliest))
    return outlooks


def _likeliest(policy: ModelPolicy, context: Json) -> list[tuple[Decision, float]]:
    choice = policy.consider(context)
    probabilities = choice.probabilities_by_index()
    places = np.argsort(-probabilities, kind="stable")[:_SHOWN]
    decisions = (
        choice.decision_for(policy.action_index.name(place)) for place in places.tolist() if probabilities[place]
    )
    return [(decision, choice.expected_reward(decision.action)) for decision in decisions if decision]


def _read(text: str) -> Json:
    try:
        value = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise InvalidInputError(f'That is not JSON: {error}. A context looks like {{"country": "FR"}}.') from None
    # People paste the body of a request.
    if isinstance(value, dict) and value.keys() == {"context"} and isinstance(value["context"], dict):
        value = value["context"]
    return check_object(value, "context")

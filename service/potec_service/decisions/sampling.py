"""Draws the decisions of one request, and makes the rows that will let them be replayed."""

import hashlib
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import orjson

from potec.checking import MAX_ID_BYTES
from potec.errors import NoEligibleActionError
from potec.policy.choice import ModelChoice
from potec.policy.uniform import UniformChoice
from potec.records import Eligibility
from potec.store.eligibility import eligibility_row
from potec.store.serving import DecisionRow, Decisions
from potec_service.decisions.inputs import MAX_PLACES, DecisionRequest
from potec_service.models.traffic_split import Lineup, Route, Served

_RANDOM = random.Random()  # for ids, which must differ between workers whatever seeds their draws


class Drawn(NamedTuple):
    write: Decisions
    ignored: list[str]


def draw_all(
    requests: Sequence[DecisionRequest], lineup: Lineup, rng: np.random.Generator, now: float
) -> list[Drawn | Exception]:
    """Each request's own draw, or the reason why it has none."""
    routes = [lineup.route(rng) for _ in requests]
    counted = [_without_unknown(each.eligibility, route.served) for each, route in zip(requests, routes, strict=True)]
    choices: dict[int, ModelChoice | UniformChoice] = {}
    for served in filter(None, (lineup.live, lineup.challenger)):
        sent = [index for index, route in enumerate(routes) if route.served is served]
        asked = [requests[index].context for index in sent], [counted[index][0] for index in sent]
        choices.update(zip(sent, served.policy.consider_all(*asked), strict=True))
    return [
        _draw(request, routes[index], choices[index], *counted[index], rng, now)
        for index, request in enumerate(requests)
    ]


def _draw(
    request: DecisionRequest,
    route: Route,
    choice: ModelChoice | UniformChoice,
    eligibility: Eligibility | None,
    ignored: list[str],
    rng: np.random.Generator,
    now: float,
) -> Drawn | NoEligibleActionError:
    if not choice.eligible:
        return NoEligibleActionError(_why_none(request, ignored))
    served, model_probability, trial = route
    # Ids that grow with time go to the end of the index, so that a commit touches few of its pages.
    name = request.id or f"{int(now * 1000):012x}{_RANDOM.getrandbits(80):020x}"
    stored = None if eligibility is None else eligibility_row(eligibility)
    context, digest = orjson.dumps(request.context).decode(), request_digest(request)
    rows: list[DecisionRow] = []
    for position in range(1, min(request.count or 1, choice.eligible) + 1):
        if rows:
            choice = choice.without(rows[-1].action)
        decision = choice.draw(rng)
        rows.append(
            DecisionRow(
                place_id(name, position) if request.count else name,
                now,
                context,
                decision.action,
                decision.propensity,
                decision.cluster,
                decision.cluster_propensity,
                served.cluster_map,
                served.model,
                served.catalogue_version,
                served.exploration,
                model_probability,
                trial,
                stored[0] if stored else None,
                request.defer,
                digest,
                name if request.count else None,
                position if request.count else None,
                orjson.dumps([row.action for row in rows]).decode() if rows else None,
            )
        )
    return Drawn(Decisions(rows, stored, request.id is not None), ignored)


def place_id(slate_id: str, position: int) -> str:
    fits = len(f"{slate_id}:{MAX_PLACES}".encode()) <= MAX_ID_BYTES
    stem = slate_id if fits else hashlib.sha256(slate_id.encode()).hexdigest()
    return f"{stem}:{position}"


def request_digest(request: DecisionRequest) -> str | None:
    """Of all but the context, which is stored as it is. None where there is nothing else."""
    if request.eligibility is None and not request.defer and request.count is None:
        return None
    eligibility = request.eligibility or Eligibility()
    candidates = eligibility.candidates and [
        each if isinstance(each, str) else (each.action, each.features, each.cluster) for each in eligibility.candidates
    ]
    asked = orjson.dumps((candidates, eligibility.exclude, request.defer, request.count), option=orjson.OPT_SORT_KEYS)
    return hashlib.sha256(asked).hexdigest()[:32]


def bare_ids(eligibility: Eligibility | None) -> list[str]:
    """The candidates that come without features anywhere in the request, once each."""
    candidates = (eligibility.candidates if eligibility else None) or ()
    described = {each.action for each in candidates if not isinstance(each, str)}
    return list(dict.fromkeys(each for each in candidates if isinstance(each, str) and each not in described))


def _without_unknown(eligibility: Eligibility | None, served: Served) -> tuple[Eligibility | None, list[str]]:
    """The log keeps only the candidates that counted, so that it means the same beside any later catalogue."""
    if eligibility is None or not eligibility.candidates:
        return eligibility, []
    ignored = served.policy.unknown_ids(bare_ids(eligibility))
    if not (unknown := set(ignored)):
        return eligibility, []
    kept = tuple(each for each in eligibility.candidates if not isinstance(each, str) or each not in unknown)
    return Eligibility(kept, eligibility.exclude), ignored


def _why_none(request: DecisionRequest, ignored: list[str]) -> str:
    eligibility = request.eligibility or Eligibility()
    if ignored:
        return (
            f"No candidate is eligible: the catalogue lacks {len(ignored):,} of them, such as {ignored[0]!r}. "
            "Add them with PUT /v1/actions, or send them as action records."
        )
    if eligibility.candidates == ():
        return "`candidates` is empty. Give at least one, or leave it out to choose from the whole catalogue."
    if eligibility.exclude:
        return "No action is eligible once those in `exclude` are left out. Exclude fewer."
    return "The catalogue is empty. Run `potec import actions FILE`, PUT /v1/actions, or send `candidates` as records."

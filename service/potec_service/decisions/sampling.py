"""Samples the decisions of a batch of requests, and makes the rows from which they can be replayed."""

import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import orjson

from potec.checking import MAX_LISTED
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.policy.choice import ModelChoice
from potec.policy.uniform import UniformChoice
from potec.records import Eligibility, Json
from potec.store.eligibility import eligibility_row
from potec.store.serving import DecisionRow, Decisions
from potec_service.decisions.inputs import DecisionInput, bare_ids, slate_decision_id
from potec_service.models.traffic_split import Assignment, ServedPolicy, TrafficSplit

MAX_UNCHECKED_SEEN = 500  # A longer list of seen actions is cut down to the catalogue's, to keep the log small.
_ID_RANDOM = random.Random()  # Ids must differ between workers, however their sampling is seeded.


class Sample(NamedTuple):
    write: Decisions
    ignored: list[str]  # the candidates that came as bare ids, and that the catalogue lacks


class _AssignedRequest(NamedTuple):
    request: DecisionInput
    assignment: Assignment
    context: Json  # the request's, with the subject's history
    eligibility: Eligibility | None  # the request's, less the ignored candidates, and excluding what was seen
    ignored: list[str]


def sample_batch(
    requests: Sequence[DecisionInput], split: TrafficSplit, rng: np.random.Generator, now: float
) -> list[Sample | Exception]:
    """Each request's sample, or the reason why it has none. A model scores all of its requests in one call."""
    assigned = [_assign(request, split, rng) for request in requests]
    choices: dict[int, ModelChoice | UniformChoice] = {}
    for served in split.policies:
        indices = [index for index, each in enumerate(assigned) if each.assignment.served is served]
        contexts = [assigned[index].context for index in indices]
        eligibilities = [assigned[index].eligibility for index in indices]
        choices.update(
            zip(indices, served.policy.consider_all(contexts, eligibilities, [now] * len(contexts)), strict=True)
        )
    return [_sample(each, choices[index], rng, now) for index, each in enumerate(assigned)]


def _assign(request: DecisionInput, split: TrafficSplit, rng: np.random.Generator) -> _AssignedRequest:
    assignment = split.assign(rng)
    eligibility = request.eligibility
    ignored: list[str] = []
    if eligibility and eligibility.candidates:
        ignored = assignment.served.policy.unknown_ids(bare_ids(eligibility))
        # The log keeps only the candidates that counted, so that it means the same beside any later catalogue.
        if unknown := set(ignored):
            kept = tuple(each for each in eligibility.candidates if not isinstance(each, str) or each not in unknown)
            eligibility = Eligibility(kept, eligibility.exclude)
    if request.seen:
        eligibility = _excluding_seen(eligibility or Eligibility(), request.seen, assignment.served)
    return _AssignedRequest(request, assignment, request.full_context(), eligibility, ignored)


def _excluding_seen(eligibility: Eligibility, seen: Sequence[str], served: ServedPolicy) -> Eligibility:
    """The seen actions are logged as exclusions, so that replay does not depend on events that come or go later."""
    if eligibility.candidates is not None:
        offered = {each if isinstance(each, str) else each.action for each in eligibility.candidates}
        seen = [action for action in seen if action in offered]
    elif len(seen) > MAX_UNCHECKED_SEEN and (unknown := set(served.policy.unknown_ids(seen))):
        seen = [action for action in seen if action not in unknown]
    if given := set(eligibility.exclude):
        seen = [action for action in seen if action not in given]
    return Eligibility(eligibility.candidates, (*eligibility.exclude, *seen))


def _sample(
    assigned: _AssignedRequest, choice: ModelChoice | UniformChoice, rng: np.random.Generator, now: float
) -> Sample | NoEligibleActionError | InvalidInputError:
    """A slate is sampled without replacement, and each propensity is conditional on the earlier positions."""
    request, assignment, full_context, eligibility, ignored = assigned
    if not choice.eligible:
        return NoEligibleActionError(_why_none_eligible(request, ignored))
    # The log of a slate's last position excludes the earlier ones too, and must still be fit to import.
    if request.seen and eligibility and len(eligibility.exclude) + (request.count or 1) - 1 > MAX_LISTED:
        return InvalidInputError(
            f"exclude_seen: this would leave out {len(eligibility.exclude):,} actions, and a decision can leave out "
            f"{MAX_LISTED:,}, counting a slate's earlier positions. Send `candidates`, or do without `exclude_seen`."
        )
    served = assignment.served
    # Ids that grow with time go to the end of the index, so that a commit touches few of its pages.
    request_id = request.id or f"{int(now * 1000):012x}{_ID_RANDOM.getrandbits(80):020x}"
    stored_eligibility = None if eligibility is None else eligibility_row(eligibility)
    context = orjson.dumps(full_context).decode()
    digest = request.digest()
    rows: list[DecisionRow] = []
    for position in range(1, min(request.count or 1, choice.eligible) + 1):
        if rows:
            choice = choice.without(rows[-1].action)
        decision = choice.draw(rng)
        row = DecisionRow(
            decision_id=slate_decision_id(request_id, position) if request.count else request_id,
            time=now,
            context=context,
            action=decision.action,
            propensity=decision.propensity,
            cluster=decision.cluster,
            cluster_propensity=decision.cluster_propensity,
            cluster_map=served.cluster_map,
            model=served.model,
            catalogue_version=served.catalogue_version,
            exploration=served.exploration,
            model_probability=assignment.model_probability,
            trial=assignment.trial,
            eligibility=stored_eligibility[0] if stored_eligibility else None,
            deferred=request.defer,
            request=digest,
            slate_id=request_id if request.count else None,
            position=position if request.count else None,
            earlier=orjson.dumps([row.action for row in rows]).decode() if rows else None,
            subject=request.subject,
        )
        rows.append(row)
    return Sample(Decisions(rows, stored_eligibility, request.id is not None), ignored)


def _why_none_eligible(request: DecisionInput, ignored: list[str]) -> str:
    eligibility = request.eligibility or Eligibility()
    if ignored:
        return (
            f"No candidate is eligible: the catalogue lacks {len(ignored):,} of them, such as {ignored[0]!r}. "
            "Add them with PUT /v1/actions, or send them as action records."
        )
    if eligibility.candidates == ():
        return "`candidates` is empty. Give at least one, or leave it out to choose from the whole catalogue."
    if request.seen:
        return "No action is eligible once those that the subject has seen are left out. Do without `exclude_seen`."
    if eligibility.exclude:
        return "No action is eligible once those in `exclude` are left out. Exclude fewer."
    return "The catalogue is empty. Run `potec import actions FILE`, PUT /v1/actions, or send `candidates` as records."

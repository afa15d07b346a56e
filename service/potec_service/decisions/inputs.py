"""What a decision or a slate is asked for with, once the request of either API has been checked."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import orjson

from potec.filters.language import with_filter
from potec.records import HISTORY_FIELD, Eligibility, Json

MAX_BASELINES = 1000  # of a slate. Those beyond its length stand in for any that are not eligible.


@dataclass(slots=True)
class DecisionInput:
    context: Json
    eligibility: Eligibility | None = None
    id: str | None = None  # the client's name for the decision or the slate
    defer: bool = False
    count: int | None = None  # the length of a slate, or None for a single decision
    subject: str | None = None
    exclude_seen: bool = False
    baseline: tuple[str, ...] | None = None  # what the caller would have shown, in order
    standing_filter: str | None = None  # The scenario's. It is no part of the request, so a retry may find another.
    # These two are read from the subject's events. They are no part of the request, so a retry may find others.
    history: list[str] | None = None
    seen: Sequence[str] = ()

    @property
    def wants_history(self) -> bool:
        return self.subject is not None and self.context.get(HISTORY_FIELD) is None

    def full_context(self) -> Json:
        """The context as it is used and logged."""
        return self.context if self.history is None else self.context | {HISTORY_FIELD: self.history}

    def full_eligibility(self) -> Eligibility | None:
        """With the standing filter. That is logged too, so that replay does not depend on today's setting."""
        return with_filter(self.eligibility, self.standing_filter)

    def digest(self) -> str | None:
        """A hash of all but the id and the context, which tells a retry from another request. None for the defaults."""
        is_plain = self.eligibility is None and not self.defer and self.count is None
        if is_plain and self.subject is None and self.baseline is None:
            return None
        eligibility = self.eligibility or Eligibility()
        candidates = eligibility.candidates and [
            each if isinstance(each, str) else (each.action, each.features, each.cluster)
            for each in eligibility.candidates
        ]
        fields: list[object] = [candidates, eligibility.exclude, self.defer, self.count]
        if self.subject is not None:  # The digests of other requests must stay equal to those that are stored.
            fields += [self.subject, self.exclude_seen, self.wants_history]
        if self.baseline is not None:
            fields.append({"baseline": self.baseline})
        if eligibility.filter is not None:
            fields.append({"filter": eligibility.filter})
        text = orjson.dumps(fields, option=orjson.OPT_SORT_KEYS)
        return hashlib.sha256(text).hexdigest()[:32]


def bare_ids(eligibility: Eligibility | None) -> list[str]:
    """The candidates that come without features anywhere in the request, once each."""
    if eligibility is None or not eligibility.candidates:
        return []
    with_features = {each.action for each in eligibility.candidates if not isinstance(each, str)}
    ids = (each for each in eligibility.candidates if isinstance(each, str) and each not in with_features)
    return list(dict.fromkeys(ids))

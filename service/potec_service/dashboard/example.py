"""A made-up context for the form, from the fields that a model reads. It is no real person's request."""

import math
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from potec.features.fields import Category, Field, Hour, Number, RareNumber, Sentence, Terms, Vector, Weekday
from potec.policy.served import ModelPolicy
from potec.records import HISTORY_FIELD, Json
from potec_service.models.traffic_split import ServedPolicy

MAX_FIELDS = 12  # A model lists its commonest fields first.
MAX_SHOWN_CATEGORIES = 100  # A field with more values may hold people's ids or addresses, so none of them is shown.
_HISTORY_LENGTH = 2


def example_context(served: ServedPolicy, now: float) -> Json:
    """Empty without a model."""
    if not isinstance(served.policy, ModelPolicy):
        return {}
    model = served.policy.runtime.model
    read = ((path, fields[0]) for path, fields in model.context_encoder.by_path.items() if fields)
    values = ((path, _made_up(field, now)) for path, field in read if path != HISTORY_FIELD)
    context = dict(islice(((path, value) for path, value in values if value is not None), MAX_FIELDS))
    if model.history is not None:
        actions = served.policy.action_index
        context[model.history.path] = [actions.name(index) for index in range(min(_HISTORY_LENGTH, len(actions)))]
    return context


def _made_up(field: Field, now: float) -> Any:
    """A typical value, or None for a field that is left out."""
    if isinstance(field, Weekday | Hour):
        return datetime.fromtimestamp(now, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    if isinstance(field, Number):
        return _rounded(field.knee * math.sinh(field.mean) if field.knee else field.mean)
    if isinstance(field, RareNumber):
        return _rounded(field.scale)
    if isinstance(field, Sentence) or (isinstance(field, Terms) and field.split):
        return "some text"
    if isinstance(field, Vector) or len(field.tokens) > MAX_SHOWN_CATEGORIES:
        return None
    first = list(islice(field.tokens, 1))
    if not isinstance(field, Category):
        return first
    return {"true": True, "false": False}.get(first[0], first[0]) if first else None


def _rounded(number: float) -> float:
    """Two significant digits."""
    rounded = float(f"{number:.2g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded

"""Changes some of an action's features and keeps the rest, as JSON Merge Patch (RFC 7396) does."""

from typing import Any, NamedTuple

import orjson

from potec.checking import MAX_OBJECT_BYTES
from potec.errors import InvalidInputError
from potec.records import Action
from potec.wording import quoted


class StoredAction(NamedTuple):
    """An action's columns but its id."""

    features: str  # JSON
    cluster: str | None

    def equals(self, other: "StoredAction") -> bool:
        """The order of the features' keys makes no difference."""
        if self.cluster != other.cluster:
            return False
        return self.features == other.features or _with_sorted_keys(self.features) == _with_sorted_keys(other.features)


def merged(stored: StoredAction, patch: Action) -> StoredAction:
    """Null removes a feature. Objects are merged at every depth, and a list is replaced whole."""
    features = orjson.dumps(_merge(orjson.loads(stored.features), patch.features))
    if len(features) > MAX_OBJECT_BYTES:
        raise InvalidInputError(
            f"Nothing was changed, because the features of {quoted(patch.action)} would grow beyond "
            f"{MAX_OBJECT_BYTES // 2**20} MiB. Remove some, by giving them as null."
        )
    return StoredAction(features.decode(), patch.cluster or stored.cluster)


def _merge(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    result = target if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = _merge(result.get(key), value)
    return result


def _with_sorted_keys(text: str) -> bytes:
    return orjson.dumps(orjson.loads(text), option=orjson.OPT_SORT_KEYS)

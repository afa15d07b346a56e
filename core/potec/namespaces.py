"""Merges Personalizer's lists of feature objects, so that its requests and its exported logs give the same features."""

from collections.abc import Container, Iterable
from typing import Any

from potec.records import Json


def merge_namespaces(objects: Iterable[Json], keep: Container[str] = ()) -> Json:
    """One object, less the names that start with `_` and are not in `keep`. A repeated name keeps all its values."""
    merged: Json = {}
    for features in objects:
        _merge_into(merged, _without_private(features, keep))
    return merged


def _merge_into(merged: Json, features: Json) -> None:
    for name, value in features.items():
        if name not in merged:
            merged[name] = value
        elif isinstance(merged[name], dict) and isinstance(value, dict):
            _merge_into(merged[name], value)
        else:
            merged[name] = _as_list(merged[name])
            merged[name] += _as_list(value)


def _without_private(value: Any, keep: Container[str]) -> Any:
    if isinstance(value, dict):
        return {name: _without_private(inner, keep) for name, inner in value.items() if name in keep or name[:1] != "_"}
    return [_without_private(inner, keep) for inner in value] if isinstance(value, list) else value


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]

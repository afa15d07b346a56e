"""Personalizer's lists of feature objects. Its requests and its exported logs must give a model the same features."""

from collections.abc import Iterable
from typing import Any

from potec.records import Json


def merge_namespaces(objects: Iterable[Json]) -> Json:
    """One object, less every name that starts with `_`. A name that several of them use keeps all its values."""
    merged: Json = {}
    for features in objects:
        _merge_into(merged, _visible(features))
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


def _visible(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _visible(inner) for name, inner in value.items() if not name.startswith("_")}
    return [_visible(inner) for inner in value] if isinstance(value, list) else value


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]

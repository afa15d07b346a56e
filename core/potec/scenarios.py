"""A scenario is one use of the service, such as the home page. It has its own logs, models and learning settings."""

import difflib
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, Self

from pydantic import ValidationError

from potec.checking import check_filter, check_object
from potec.errors import InvalidInputError
from potec.records import Json
from potec.settings import LearningSettings, Settings
from potec.wording import listed, quoted

MAX_SCENARIOS = 100  # with `default`. Every worker holds the live model of each.
MAX_NAME_LENGTH = 64
MAX_VALUE_BYTES = 64 * 1024
FILTER_KEY = "filter"
KEYS = (*LearningSettings.model_fields, FILTER_KEY)
# A name goes into URLs, metrics and the names of lock files, where some file systems ignore case.
_NAME = re.compile(rf"[a-z0-9][a-z0-9_-]{{0,{MAX_NAME_LENGTH - 1}}}")
_JSON_KEYS = (FILTER_KEY, "event_rewards")


@dataclass(frozen=True)
class Scenario:
    name: str
    own: Json  # the values that it was given, by their keys
    settings: Settings  # the environment's, with its own in their place
    filter: str | None  # the text of its standing filter

    @classmethod
    def of(cls, name: str, own: Json, environment: Settings) -> Self:
        return cls(name, own, environment.model_copy(update=_checked_settings(own)), check_filter(own.get(FILTER_KEY)))


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InvalidInputError(
            f"{quoted(name)} cannot name a scenario. Give 1 to {MAX_NAME_LENGTH} lower-case letters, digits, - and _, "
            "starting with a letter or a digit."
        )
    return name


def why_unknown(name: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(name[: 2 * MAX_NAME_LENGTH].lower(), known, 1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"This database has {listed(list(map(repr, known)))}."
    return f"{quoted(name)} is not a scenario. {hint} `potec scenarios add NAME` adds one."


def parse_changes(assignments: Iterable[str], unset: Iterable[str] = ()) -> tuple[Json, set[str]]:
    """The checked values of texts such as "exploration=0.1", and the keys to unset. An empty value unsets too."""
    given: Json = {}
    removed = set(map(_check_key, unset))
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InvalidInputError(f"{quoted(assignment)} is not KEY=VALUE, as in exploration=0.1.")
        if _check_key(key) in given or key in removed:
            raise InvalidInputError(f"{key} is given twice. Give it once.")
        if text:
            given[key] = _parse_value(key, text)
        else:
            removed.add(key)
    check_filter(given.get(FILTER_KEY))
    return check_object(given | _checked_settings(given), "--set"), removed


def _check_key(key: str) -> str:
    if key in KEYS:
        return key
    setting = key[:100].lower().removeprefix("potec_").replace("-", "_")
    if setting in Settings.model_fields and setting not in KEYS:
        cause = f"It is the same for all scenarios, so set POTEC_{setting.upper()} in the environment."
    elif nearest := difflib.get_close_matches(setting, KEYS, 1):
        cause = f"Did you mean {nearest[0]}?"
    else:
        cause = f"The keys are {listed(KEYS, len(KEYS))}."
    raise InvalidInputError(f"{quoted(key)} is not a setting of a scenario. {cause}")


def _parse_value(key: str, text: str) -> Any:
    if len(text.encode(errors="replace")) > MAX_VALUE_BYTES:
        raise InvalidInputError(f"{key}: is longer than {MAX_VALUE_BYTES // 1024} KiB.")
    if text == "null":  # It stands for "none", where the environment has a value.
        return None
    try:
        return json.loads(text) if key in _JSON_KEYS else text
    except (ValueError, RecursionError):
        example = '{"in_stock": true}' if key == FILTER_KEY else '{"click": 1}'
        raise InvalidInputError(f"{key}: must be a JSON object, as in '{key}={example}'.") from None


def _checked_settings(own: Json) -> Json:
    """Those of the values that are settings, with their settings' types."""
    try:
        checked = LearningSettings.model_validate(own)
    except ValidationError as error:
        messages = (f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        raise InvalidInputError(f"{'; '.join(messages)}.") from None
    return checked.model_dump(exclude_unset=True)

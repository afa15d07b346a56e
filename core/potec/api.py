"""The public Python interface: fit, decide, save and load, with no database or server. See docs/python-api.md."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from potec.checking import (
    MAX_COUNT,
    FieldError,
    check_action,
    check_eligibility,
    check_id,
    check_number,
    check_object,
    check_time,
)
from potec.errors import InvalidInputError, NoEligibleActionError
from potec.filters.catalogue_features import FixedCatalogue
from potec.model import Model
from potec.notebook_values import as_json, table_of
from potec.policy.choice import ModelChoice
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.policy.slates import slate
from potec.policy_features import PackedActions
from potec.records import DEFAULT_EXPLORATION, HISTORY_FIELD, Decision, Json
from potec.subject_events import excluding


class _Options(TypedDict, total=False):
    """The parameters that `decide` and `decide_many` share, but for `count`, which decides what they return."""

    candidates: Iterable[Any] | None
    exclude: Iterable[Any] | None
    exploration: float
    greedy: bool
    rng: np.random.Generator | None
    time: Any
    exclude_seen: bool
    filter: Mapping[str, Any] | None


class Policy:
    """A trained model, deciding by the code that the service runs. Get one from `fit` or `load`."""

    def __init__(self, model: Model, actions: PackedActions | None = None) -> None:
        self._model = model
        self._actions = actions
        source = None if actions is None else FixedCatalogue(actions)
        self._served = ModelPolicy(Runtime(model), DEFAULT_EXPLORATION, source=source)
        self._served.warm()

    @overload
    def decide(self, context: Any, *, count: None = None, **options: Unpack[_Options]) -> Decision: ...

    @overload
    def decide(self, context: Any, *, count: int, **options: Unpack[_Options]) -> list[Decision]: ...

    def decide(
        self,
        context: Any,
        *,
        candidates: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        exploration: float = DEFAULT_EXPLORATION,
        greedy: bool = False,
        rng: np.random.Generator | None = None,
        time: Any = None,
        count: int | None = None,
        exclude_seen: bool = False,
        filter: Mapping[str, Any] | None = None,
    ) -> Decision | list[Decision]:
        """Draws an action, with its exact propensity. `greedy` takes the likeliest cluster's best action instead.

        With `count`, it gives a slate: a list of so many different actions. `exclude_seen` leaves out the actions of
        the context's `history`, and `filter` those whose features do not match it.
        """
        length = 1 if count is None else _checked_count(count)
        choice = self._consider(context, candidates, exclude, exploration, time, exclude_seen, filter)
        decisions = slate(choice, length, None if greedy else np.random.default_rng(rng))
        return decisions[0] if count is None else decisions

    @overload
    def decide_many(self, contexts: Any, *, count: None = None, **options: Unpack[_Options]) -> list[Decision]: ...

    @overload
    def decide_many(self, contexts: Any, *, count: int, **options: Unpack[_Options]) -> list[list[Decision]]: ...

    def decide_many(self, contexts: Any, *, count: int | None = None, **options: Unpack[_Options]) -> list[Any]:
        """`decide` for each row of a data frame, or for each context of an iterable, with the same options."""
        # All the rows share one generator, since a seed would give each of them the same draws.
        options["rng"] = np.random.default_rng(options.get("rng"))
        # An iterator would be used up by the first row.
        options["candidates"] = _json_list(options.get("candidates"))
        options["exclude"] = _json_list(options.get("exclude"))
        answers = []
        for number, context in enumerate(_contexts(contexts), 1):
            try:
                answers.append(self.decide(context, count=count, **options))
            except (InvalidInputError, NoEligibleActionError) as error:
                raise InvalidInputError(f"contexts, row {number}: {error}") from None
        return answers

    def probabilities(
        self,
        context: Any,
        *,
        candidates: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        exploration: float = DEFAULT_EXPLORATION,
        time: Any = None,
        exclude_seen: bool = False,
        filter: Mapping[str, Any] | None = None,
    ) -> dict[str, float]:
        """The probability with which `decide` takes each eligible action."""
        choice = self._consider(context, candidates, exclude, exploration, time, exclude_seen, filter)
        actions, probabilities = choice.distribution()
        return dict(zip(actions, probabilities.tolist(), strict=True))

    def expected_reward(self, context: Any, action: Any, *, time: Any = None) -> float:
        """The reward model's prediction, for an id or an action record."""
        given = as_json(action)
        checked = check_action(given) if isinstance(given, dict) else check_id(given, "action")
        return self._served.consider(_one_context(context), None, _seconds(time)).expected_reward(checked)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file. An earlier file of that name stays whole until the new one is."""
        target = Path(path)
        unfinished = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            with unfinished.open("w+b") as out:
                self._model.write_archive(out)
                if self._actions is not None:
                    self._actions.add_to_archive(out)
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._model, self._actions)  # an ONNX session cannot be pickled

    def __repr__(self) -> str:
        manifest = self._model.manifest
        return f"<potec.Policy {manifest.method}: {manifest.served:,} actions, {len(manifest.clusters):,} clusters>"

    def _consider(
        self,
        context: Any,
        candidates: Any,
        exclude: Any,
        exploration: float,
        time: Any,
        exclude_seen: bool,
        filter: Any,
    ) -> ModelChoice:
        served = copy.copy(self._served)
        served.exploration = check_number(exploration, "exploration")
        if not 0 <= served.exploration <= 1:
            raise FieldError("exploration", f"must be from 0 to 1, not {exploration}")
        eligibility = check_eligibility(
            {"candidates": _json_list(candidates), "exclude": _json_list(exclude), "filter": as_json(filter)}
        )
        checked = _one_context(context)
        if exclude_seen:
            eligibility = excluding(eligibility, _history(checked))
        if (
            "subject" in checked
            and HISTORY_FIELD not in checked
            and "subject" not in self._model.context_encoder.by_path
        ):
            warnings.warn("A policy holds no events, so `subject` is ignored. Give the `history`.", stacklevel=3)
        choice = served.consider(checked, eligibility, _seconds(time))
        mistakes = served.filters.mistakes(eligibility) if eligibility else []
        if not choice.eligible:
            advice = "Check the candidates and exclusions against the ids" + (", and the filter." if filter else ".")
            raise NoEligibleActionError(f"No action is eligible. {' '.join(mistakes) or advice}")
        for mistake in mistakes:
            warnings.warn(mistake, stacklevel=3)
        return choice


def _contexts(given: Any) -> Iterable[Any]:
    if (table := table_of(given)) is not None:
        columns, rows = table
        return (dict(zip(columns, row, strict=True)) for row in rows)
    if isinstance(given, (str, bytes)) or hasattr(given, "items") or not isinstance(given, Iterable):
        raise FieldError("contexts", f"must be a data frame or a list of contexts, not {type(given).__name__}")
    return given


def _one_context(given: Any) -> Json:
    if table_of(given) is not None:
        if len(given) != 1:
            raise FieldError("context", f"is a frame of {len(given):,} rows. Give one row, or call `decide_many`.")
        (given,) = _contexts(given)
    return check_object(as_json(given), "context")


def _history(context: Json) -> list[str]:
    history = context.get(HISTORY_FIELD)
    members = history if isinstance(history, list) else [history]
    return [check_id(member, HISTORY_FIELD) for member in members if member is not None]


def _checked_count(count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= MAX_COUNT:
        raise FieldError("count", f"must be a whole number from 1 to {MAX_COUNT:,}, not {count!r}")
    return int(count)


def _seconds(time: Any) -> float | None:
    """None stands for now."""
    return None if time is None else check_time(as_json(time))


def _json_list(values: Any) -> Any:
    """A lone id or record is left as it is, to be refused rather than taken apart."""
    return as_json(list(values) if isinstance(values, Iterable) and not isinstance(values, (str, dict)) else values)


def fit(
    logs: Any = None,
    actions: Any = None,
    *,
    events: Any = None,
    min_rating: float | None = None,
    method: str = "potec",
    clusters: int | None = None,
    clustering: str | None = None,
    seed: int = 0,
    text_model: str | os.PathLike[str] | None = None,
    action_column: str | None = None,
    reward_column: str | None = None,
    propensity_column: str | None = None,
    subject_column: str | None = None,
    ignore: Iterable[str] = (),
) -> Policy:
    """Trains on logs, events or both. Each, like `actions`, is a data frame, an iterable of records, or a file's path.

    Without `actions`, the logs and the events imply the catalogue. The last five parameters are about the logs'
    columns, or the events' if there are no logs. `min_rating` is the lowest liking; by default it follows the scale.
    `text_model` is a sentence encoder's name or folder, by default the environment's POTEC_TEXT_MODEL.
    """
    from potec_trainer.notebook import Options, ReadOptions, fit_records  # only fitting needs torch

    ignored = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    columns = ReadOptions(
        action_column=action_column,
        reward_column=reward_column,
        propensity_column=propensity_column,
        subject_column=subject_column,
        ignore=ignored,
    )
    text_model_name = os.environ.get("POTEC_TEXT_MODEL") if text_model is None else os.fspath(text_model)
    options = Options(seed, method, clusters, clustering)
    model, catalogue = fit_records(logs, actions, events, columns, options, text_model_name, min_rating)
    return Policy(model, PackedActions.of(catalogue))


def load(path: str | os.PathLike[str], *, actions: Any = None) -> Policy:
    """Reads a file from `Policy.save`, or a folder from `potec models export`.

    `actions` are the features that filters are to see: action records, or the path of a JSON Lines file of them. They
    change no score. By default they are those that `fit` was given, which only a file from `Policy.save` can hold.
    """
    source = Path(path)
    model = Model.read_folder(source) if source.is_dir() else Model.read_archive(source)
    if actions is not None:
        is_path = isinstance(actions, (str, os.PathLike))
        return Policy(model, PackedActions.of_records(Path(actions) if is_path else actions))
    return Policy(model, None if source.is_dir() else PackedActions.in_archive(source))

"""The public Python interface: fit, decide, save and load, with no database or server. See docs/python-api.md."""

import copy
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from potec.checking import FieldError, check_action, check_eligibility, check_id, check_number, check_object, check_time
from potec.errors import NoEligibleActionError
from potec.model import Model
from potec.notebook_values import as_json
from potec.policy.choice import ModelChoice
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import DEFAULT_EXPLORATION, Decision


class Policy:
    """A trained model, deciding by the code that the service runs. Get one from `fit` or `load`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._served = ModelPolicy(Runtime(model), DEFAULT_EXPLORATION)
        self._served.warm()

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
    ) -> Decision:
        """Draws an action, with its exact propensity. `greedy` takes the likeliest cluster's best action instead."""
        choice = self._consider(context, candidates, exclude, exploration, time)
        return choice.greedy() if greedy else choice.draw(np.random.default_rng(rng))

    def probabilities(
        self,
        context: Any,
        *,
        candidates: Iterable[Any] | None = None,
        exclude: Iterable[Any] | None = None,
        exploration: float = DEFAULT_EXPLORATION,
        time: Any = None,
    ) -> dict[str, float]:
        """The probability with which `decide` takes each eligible action."""
        actions, probabilities = self._consider(context, candidates, exclude, exploration, time).distribution()
        return dict(zip(actions, probabilities.tolist(), strict=True))

    def expected_reward(self, context: Any, action: Any, *, time: Any = None) -> float:
        """The reward model's prediction, for an id or an action record."""
        given = as_json(action)
        checked = check_action(given) if isinstance(given, dict) else check_id(given, "action")
        return self._served.consider(check_object(as_json(context), "context"), None, _seconds(time)).expected_reward(
            checked
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file. An earlier file of that name stays whole until the new one is."""
        target = Path(path)
        unfinished = target.with_name(f".{target.name}.{os.getpid()}.part")
        try:
            with unfinished.open("wb") as out:
                self._model.write_archive(out)
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._model,)  # an ONNX session cannot be pickled

    def __repr__(self) -> str:
        manifest = self._model.manifest
        return f"<potec.Policy {manifest.method}: {manifest.served:,} actions, {len(manifest.clusters):,} clusters>"

    def _consider(self, context: Any, candidates: Any, exclude: Any, exploration: float, time: Any) -> ModelChoice:
        served = copy.copy(self._served)
        served.exploration = check_number(exploration, "exploration")
        if not 0 <= served.exploration <= 1:
            raise FieldError("exploration", f"must be from 0 to 1, not {exploration}")
        eligibility = check_eligibility({"candidates": _json_list(candidates), "exclude": _json_list(exclude)})
        choice = served.consider(check_object(as_json(context), "context"), eligibility, _seconds(time))
        if not choice.eligible:
            raise NoEligibleActionError("No action is eligible. Check the candidates and exclusions against the ids.")
        return choice


def _seconds(time: Any) -> float | None:
    """None stands for now."""
    return None if time is None else check_time(as_json(time))


def _json_list(values: Any) -> Any:
    """A lone id or record is left as it is, to be refused rather than taken apart."""
    return as_json(list(values) if isinstance(values, Iterable) and not isinstance(values, (str, dict)) else values)


def fit(
    logs: Any,
    actions: Any = None,
    *,
    method: str = "potec",
    clusters: int | None = None,
    clustering: str | None = None,
    seed: int = 0,
    text_model: str | os.PathLike[str] | None = None,
    action_column: str | None = None,
    reward_column: str | None = None,
    propensity_column: str | None = None,
    ignore: Iterable[str] = (),
) -> Policy:
    """Trains on all of the logs. `logs` and `actions` are each a data frame, an iterable of records, or a file's path.

    Without `actions`, the logged actions are the catalogue. The last four parameters are about the logs' columns.
    `text_model` is a sentence encoder's name or folder, by default the environment's POTEC_TEXT_MODEL.
    """
    from potec_trainer.notebook import Options, ReadOptions, fit_records  # only fitting needs torch

    ignored = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    columns = ReadOptions(
        action_column=action_column, reward_column=reward_column, propensity_column=propensity_column, ignore=ignored
    )
    text_model_name = os.environ.get("POTEC_TEXT_MODEL") if text_model is None else os.fspath(text_model)
    return Policy(fit_records(logs, actions, columns, Options(seed, method, clusters, clustering), text_model_name))


def load(path: str | os.PathLike[str]) -> Policy:
    """Reads a file from `Policy.save`, or a folder from `potec models export`."""
    source = Path(path)
    return Policy(Model.read_folder(source) if source.is_dir() else Model.read_archive(source))

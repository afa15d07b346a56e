"""Each method's hyperparameters: where they start, and the search for better ones.

As in the paper, the search goes by true value, which no user could see.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any

from potec_trainer.experiment.comparison import PAPER, Comparison, Hyperparameters
from potec_trainer.experiment.problem import Problem
from potec_trainer.experiment.results_file import ResultsFile
from potec_trainer.experiment.sweeps import Condition
from potec_trainer.methods.registry import FIRST_STAGES
from potec_trainer.progress import task
from potec_trainer.simulation.documents import Document

SYNTHETIC_DEFAULTS: Hyperparameters = {
    "regression": PAPER.regression,
    "ips-pg": PAPER.action_gradient,
    "dr-pg": PAPER.action_gradient,
    "potec-one-stage": PAPER.one_stage,
    **dict.fromkeys(FIRST_STAGES, PAPER.first_stage),
}
# A logging policy that knows the labels tries few wrong ones. Without pessimism, f would think well of them all.
LABELLED_DEFAULTS: Hyperparameters = {
    method: replace(
        config,
        epochs=config.epochs // 2,
        weight_decay=0.1,
        entropy_bonus=0.0 if method == "regression" else 0.1,
        pessimism=3.0 if method == "regression" else 0.0,
    )
    for method, config in SYNTHETIC_DEFAULTS.items()
}

_OPTIMISER = {"learning_rate": (0.003, 0.01, 0.03), "weight_decay": (0.1, 1.0)}
_POLICY = {"entropy_bonus": (0.03, 0.1, 0.3), **_OPTIMISER}
_ACTION_GRADIENT = {"selected_share": (0.01, 0.1, 0.5, 1.0), "max_weight": (0.3, 3.0, 30.0), **_POLICY}
# Regression comes first, since the others build on the reward model that it settles on.
SEARCH_SPACE: dict[str, Mapping[str, Sequence[Any]]] = {
    "regression": {"pessimism": (0.0, 1.0, 3.0), **_OPTIMISER},
    "dr-pg": _ACTION_GRADIENT,
    "ips-pg": _ACTION_GRADIENT,
    **dict.fromkeys(["potec-plain", "potec-one-stage", "potec-embedding", "potec-action"], _POLICY),
}
FIRST_SEARCH_SEED = 1_000_000  # No result is reported on the search's own seeds.
# The columns of search.csv for the fields of `TrainingConfig`, in their order. Folders of results already have them.
_COLUMNS = ("epochs", "rate", "decay", "entropy", "selected", "clip", "pessimism")


def default_hyperparameters(labelled: bool) -> Hyperparameters:
    return LABELLED_DEFAULTS if labelled else SYNTHETIC_DEFAULTS


class HyperparameterSearch:
    """One pass of coordinate search, at a sweep's base. `check_time` is called before each training."""

    def __init__(
        self, path: Path, base: Condition, documents: Sequence[Document], check_time: Callable[[], None]
    ) -> None:
        self._results = ResultsFile(path, ["problem", "method", *_COLUMNS], ["value"])
        self._condition = base.changed({"clustering": "lipschitz", "weak_logging": False})
        self._check_time = check_time
        problem = self._condition.problem
        self._problem_name = "labels" if problem.labelled else "synthetic"
        self._seeds = range(FIRST_SEARCH_SEED, FIRST_SEARCH_SEED + (1 if problem.labelled else 2))
        self._comparison = cache(lambda seed: Comparison(Problem(problem, seed, documents), seed))

    def best(self, methods: set[str]) -> Hyperparameters:
        best = dict(default_hyperparameters(self._condition.problem.labelled))
        # The default method has nothing to search, and every other one needs the regression.
        searched = methods | {"regression"} if methods - {"potec"} else set()
        steps = [
            (method, name, values)
            for method, space in SEARCH_SPACE.items()
            if method in searched
            for name, values in {**space, "epochs": [2 * best[method].epochs]}.items()
        ]
        with task(f"Searching settings ({self._problem_name})", len(steps)) as advance:
            for method, name, values in steps:
                configs = [best[method], *(replace(best[method], **{name: value}) for value in values)]
                scores = [self._value(method, best | {method: config}) for config in configs]
                best[method] = configs[scores.index(max(scores))]
                advance(1)
        return best

    def _value(self, method: str, hyperparameters: Hyperparameters) -> float:
        key = (self._problem_name, method, *(f"{value:g}" for value in astuple(hyperparameters[method])))
        if key not in self._results.rows:
            self._check_time()
            values = [self._comparison(seed).value(method, self._condition, hyperparameters) for seed in self._seeds]
            self._results.add(key, [fmean(values)])
        return self._results.rows[key][0]

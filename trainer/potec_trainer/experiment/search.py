"""The search of the methods' settings. As in the paper it is judged by true value, which no user could see."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import cache
from pathlib import Path
from statistics import fmean

from potec_trainer.experiment.contest import DEFAULT_RECIPES, LABEL_RECIPES, Contest, Recipes
from potec_trainer.experiment.labelled import Labelled
from potec_trainer.experiment.ledger import Ledger
from potec_trainer.experiment.sweeps import Point
from potec_trainer.progress import task

# The columns of search.csv, for the fields of `TrainingConfig` in their order. Folders of results already have them.
_COLUMNS = ("epochs", "rate", "decay", "entropy", "selected", "clip", "pessimism")
FIRST_SEED = 1_000_000  # no result is reported on the search's own seeds
_SHARED: dict[str, Sequence[float]] = {"learning_rate": (0.003, 0.01, 0.03), "weight_decay": (0.1, 1.0)}
_POLICY = {"entropy_bonus": (0.03, 0.1, 0.3), **_SHARED}
_SELECTIVE = {"selected_share": (0.01, 0.1, 0.5, 1.0), "max_weight": (0.3, 3.0, 30.0), **_POLICY}
# Regression is first, as the others build on the reward model that it settles on.
CHOICES = {
    "regression": {"pessimism": (0.0, 1.0, 3.0), **_SHARED},
    "dr-pg": _SELECTIVE,
    "ips-pg": _SELECTIVE,
    **dict.fromkeys(["potec-plain", "potec-one-stage", "potec-embedding", "potec-action"], _POLICY),
}


class Search:
    """One pass over each setting in turn, at a sweep's base."""

    def __init__(self, path: Path, base: Point, labelled: Labelled | None, check_time: Callable[[], None]) -> None:
        self._ledger = Ledger(path, ["problem", "method", *_COLUMNS], ["value"])
        self._point, self._check_time = replace(base, clustering="lipschitz"), check_time
        self._problem = "labels" if base.source.labelled else "synthetic"
        self._seeds = range(FIRST_SEED, FIRST_SEED + (1 if base.source.labelled else 2))
        self._contest = cache(lambda seed: Contest(base.source, seed, labelled))

    def best(self, methods: set[str]) -> Recipes:
        recipes = dict(LABEL_RECIPES if self._point.source.labelled else DEFAULT_RECIPES)
        wanted = methods | {"regression"} if methods - {"potec"} else set()
        steps = [
            (method, *step)
            for method in CHOICES
            if method in wanted
            for step in (*CHOICES[method].items(), ("epochs", [2 * recipes[method].epochs]))
        ]
        with task(f"Searching settings ({self._problem})", len(steps)) as advance:
            for method, setting, values in steps:
                current = recipes[method]
                options = [current, *(replace(current, **{setting: value}) for value in values)]  # type: ignore[arg-type]
                scores = [self._value(method, recipes | {method: option}) for option in options]
                recipes[method] = options[scores.index(max(scores))]
                advance(1)
        return recipes

    def _value(self, method: str, recipes: Recipes) -> float:
        key = (self._problem, method, *(f"{setting:g}" for setting in astuple(recipes[method])))
        if key not in self._ledger.rows:
            self._check_time()
            values = [self._contest(seed).value(method, self._point, recipes) for seed in self._seeds]
            self._ledger.add(key, [fmean(values)])
        return self._ledger.rows[key][0]

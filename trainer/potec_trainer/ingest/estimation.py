"""`--propensities estimated`: puts an import's rows to the model of the logging policy."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import orjson

from potec.records import Action, Eligibility, Log
from potec_trainer.configs.propensities import ACTION_ESTIMATOR
from potec_trainer.data.building import build
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.ingest.unknown_propensities import Choice, TodaysFilters
from potec_trainer.propensities.estimator import PropensityEstimator


def estimate(choices: Callable[[], Iterator[Choice]], rows: int, catalogue: Iterable[Action]) -> Iterator[float]:
    """pi0(a|x) for each of the choices, which are gone through twice. The same input gives the same values."""
    stored = list(catalogue)
    filters = TodaysFilters(lambda: stored)
    history = ((action, 0, None) for action in _all_actions(choices(), stored))
    data = build((_as_log(choice, filters) for choice in choices()), history, 0, implied=True, expected=rows)
    singletons = ClusterMap.numbered(np.arange(len(data.actions.ids)))
    estimator = PropensityEstimator(data, singletons, ACTION_ESTIMATOR, seed=0)
    return map(float, estimator.propensities(np.arange(len(data))).clip(max=1))


def _all_actions(choices: Iterable[Choice], catalogue: Iterable[Action]) -> Iterable[Action]:
    """The catalogue and the chosen actions. An inline candidate has the last features that it came with."""
    actions = {action.action: action for action in catalogue}
    for _, chosen, eligibility in choices:
        actions |= {each.action: each for each in eligibility.candidates or () if isinstance(each, Action)}
        if chosen not in actions:
            actions[chosen] = Action(chosen)
    return actions.values()


def _as_log(choice: Choice, filters: TodaysFilters) -> Log:
    """The estimator reads neither the reward nor the propensity."""
    eligibility = choice.eligibility if choice.eligibility.exclude or choice.eligibility.filter else None
    if choice.eligibility.candidates is not None:
        eligibility = Eligibility(tuple(filters.candidates(choice)))
    return Log(orjson.loads(choice.context), choice.action, reward=0, propensity=1, eligibility=eligibility)

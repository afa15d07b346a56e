"""pi0(c|x) by running a stored model again. A replay counts only if it gives the action its logged propensity."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.errors import BrokenModelError, NotFoundError
from potec.policy.choice import ModelChoice
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Log
from potec.store import catalogue, models
from potec.store.database import Database
from potec_trainer.configs.propensities import ReplayConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices, LoggingSetup
from potec_trainer.data.sampling import chunks
from potec_trainer.propensities.logged import Mask, same_members, within_catalogue

BATCH_ROWS = 64


class _PolicyKey(NamedTuple):
    """All that it takes to build a policy as it was served."""

    model: str
    catalogue_version: int
    exploration: float


def _policy_key(setup: LoggingSetup) -> _PolicyKey | None:
    if setup.model is None or setup.catalogue_version is None or setup.exploration is None:
        return None
    return _PolicyKey(setup.model, setup.catalogue_version, setup.exploration)


class _Findings(NamedTuple):
    """What is known of one policy under one cluster map."""

    unchanged: Mask  # [logged cluster names]: whether the cluster has the members of one in the map
    values: dict[int, float]  # pi0(c|x), by the row that was replayed


class Replays:
    """Replays the rows of a dataset, and keeps the results. A model is loaded only for what is not yet known."""

    def __init__(self, data: Dataset, db: Database, config: ReplayConfig) -> None:
        self._data = data
        self._db = db
        self._config = config
        self._findings: dict[Hashable, _Findings | None] = {}
        # A model can be large, so only the last one stays in memory.
        self._runtime = lru_cache(maxsize=1)(self._load_runtime)
        self._policy = lru_cache(maxsize=1)(self._load_policy)

    def cluster_propensities(self, rows: Indices, clusters: ClusterMap) -> tuple[NDArray[np.float64], Mask]:
        """The values, NaN where a replay is impossible or over budget; and the rows whose logged value holds."""
        data, config = self._data, self._config
        values = np.full(len(rows), np.nan)
        holds = np.zeros(len(rows), bool)
        could_hold = ~np.isnan(data.logged_cluster_propensity[rows]) & within_catalogue(data, rows)

        # Up to half of the budget goes on loading the busiest policies.
        loading_cost = config.load + config.load_action * data.actions.served
        groups = sorted(data.provenance.groups(rows, _policy_key), key=lambda group: -len(group[1]))
        groups = groups[: max(1, int(config.budget / 2 / loading_cost))]
        budget = max(config.budget - loading_cost * len(groups), config.budget / 2)

        # The rest is shared out by rows. Small groups go first, so that the larger ones get what they leave.
        waiting = sum(len(group) for _, group in groups)
        for key, group in reversed(groups):
            findings = self._findings_for(key, clusters)
            if findings is not None:
                holds[group] = findings.unchanged[data.provenance.cluster[rows[group]]] & could_hold[group]
                unknown = group[~holds[group]]
                affordable, spent = self._affordable(rows[unknown], budget * len(group) / waiting)
                chosen = unknown[affordable]
                values[chosen] = self._replay(key, rows[chosen], clusters, findings.values)
                budget -= spent
            waiting -= len(group)
        values[holds] = data.logged_cluster_propensity[rows[holds]]
        return values, holds

    def _affordable(self, rows: Indices, budget: float) -> tuple[Indices, float]:
        """Indices into `rows`, and their cost. The least likely come first, since their weights are the largest."""
        data, config, table = self._data, self._config, self._data.eligibilities
        order = np.argsort(data.propensity[rows], kind="stable")[: int(budget / config.row)]
        eligibility = data.eligibility[rows[order]]
        restricted = eligibility >= 0
        listed = (table.offsets[eligibility + 1] - table.offsets[eligibility]) * restricted
        with_exclusions = config.score_action * data.actions.served + config.exclusion * listed
        scoring = np.where(table.has_candidates(eligibility), config.candidate * listed, with_exclusions)
        cost = scoring + config.row * (1 + restricted)
        fits = cost.cumsum() <= budget
        return order[fits], float(cost[fits].sum())

    def _findings_for(self, key: _PolicyKey, clusters: ClusterMap) -> _Findings | None:
        cache_key = key, clusters.digest
        if cache_key not in self._findings:
            policy = self._policy(key)
            self._findings[cache_key] = _Findings(policy.unchanged_clusters(clusters), {}) if policy else None
        return self._findings[cache_key]

    def _replay(self, key: _PolicyKey, rows: Indices, clusters: ClusterMap, known: dict[int, float]) -> list[float]:
        new = np.array(sorted(set(rows.tolist()) - known.keys()), np.int64)
        # The model may have been pruned since it was last loaded.
        if len(new) and (policy := self._policy(key)):
            known.update(zip(new.tolist(), policy.cluster_propensities(new, clusters), strict=True))
        return [known.get(row, math.nan) for row in rows.tolist()]

    def _load_policy(self, key: _PolicyKey) -> "_StoredPolicy | None":
        runtime = self._runtime(key.model)
        if runtime is None:
            return None
        changes = catalogue.changes(self._db, runtime.model.manifest.catalogue_version, key.catalogue_version)
        return _StoredPolicy(self._data, ModelPolicy(runtime, key.exploration, changes), self._config.tolerance)

    def _load_runtime(self, model: str) -> Runtime | None:
        try:
            return Runtime(models.load(self._db, model))
        except (NotFoundError, BrokenModelError):
            return None


class _StoredPolicy:
    """A policy as it was served, which is asked about the clusters of another map."""

    def __init__(self, data: Dataset, policy: ModelPolicy, tolerance: float) -> None:
        self._data = data
        self._policy = policy
        self._tolerance = tolerance
        action_index = policy.action_index
        # For each index of the policy's actions, this is the dataset's index of that action.
        self._actions = self._in_dataset(action_index.names(np.arange(len(action_index))))

    def unchanged_clusters(self, clusters: ClusterMap) -> Mask:
        names = self._policy.runtime.model.manifest.clusters
        own_clusters = self._policy.action_index.cluster_at(np.arange(len(self._actions)))
        same = same_members(own_clusters, _clusters_of(self._actions, clusters), len(names))
        unchanged = {name for name, is_same in zip(names, same, strict=True) if is_same}
        return np.array([name in unchanged for name in self._data.provenance.cluster_names])

    def cluster_propensities(self, rows: Indices, clusters: ClusterMap) -> Iterator[float]:
        cluster_by_index = _clusters_of(self._actions, clusters)
        for batch in chunks(rows, BATCH_ROWS):
            logs = list(self._data.logs(batch))
            # The service decides by this call too, so the probabilities are the same.
            choices = self._policy.consider_logs(logs)
            for log, choice, cluster in zip(logs, choices, clusters.of_action[self._data.action[batch]], strict=True):
                if not self._agrees(choice, log):
                    yield math.nan
                elif log.eligibility is None or log.eligibility.candidates is None:
                    yield float(choice.probabilities_by_index()[cluster_by_index == cluster].sum())
                else:
                    names, probabilities = choice.distribution()
                    yield float(probabilities[_clusters_of(self._in_dataset(names), clusters) == cluster].sum())

    def _agrees(self, choice: ModelChoice, log: Log) -> bool:
        decision = choice.decision_for(log.action) if choice.eligible else None
        return decision is not None and math.isclose(decision.propensity, log.propensity, rel_tol=self._tolerance)

    def _in_dataset(self, names: Sequence[str]) -> Indices:
        """The actions' indices, with -1 for one that the dataset lacks."""
        return np.array([self._data.actions.number.get(name, -1) for name in names], np.int64)


def _clusters_of(actions: Indices, clusters: ClusterMap) -> NDArray[np.int32]:
    return np.where(actions < 0, -1, clusters.of_action[actions])

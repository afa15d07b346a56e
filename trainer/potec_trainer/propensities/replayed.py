"""pi0(c|x) by running a stored model again. A replay counts only if it gives the action its logged propensity."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, lru_cache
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
from potec_trainer.data.dataset import Dataset, Indices, LoggingSetup, Provenance, grouped
from potec_trainer.data.sampling import chunks
from potec_trainer.propensities.logged import Mask, same_members, within_catalogue

BATCH_ROWS = 64


class _PolicyKey(NamedTuple):
    """A policy as it was served, over versions of the catalogue that differ in features alone."""

    model: str
    exploration: float
    first_version: int
    last_version: int


def _policy_keys(provenance: Provenance) -> dict[LoggingSetup, _PolicyKey]:
    """The key of each setup that can be replayed."""
    groups: dict[tuple[str, float, int], dict[LoggingSetup, int]] = defaultdict(dict)
    for setup in provenance.setups:
        version = setup.catalogue_version
        if setup.model is not None and version is not None and setup.exploration is not None:
            groups[setup.model, setup.exploration, provenance.members_since(version)][setup] = version
    keys = {}
    for (model, exploration, _), versions in groups.items():
        key = _PolicyKey(model, exploration, min(versions.values()), max(versions.values()))
        keys.update(dict.fromkeys(versions, key))
    return keys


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
        self._keys = _policy_keys(data.provenance)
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
        of_action = config.load_action + config.load_features * bool(data.eligibilities.filters)
        loading_cost = config.load + of_action * data.actions.served
        groups = sorted(data.provenance.groups(rows, self._keys.get), key=lambda group: -len(group[1]))
        groups = groups[: max(1, int(config.budget / 2 / loading_cost))]
        budget = max(config.budget - loading_cost * len(groups), config.budget / 2)

        # The rest is shared out by rows. Small groups go first, so that the larger ones get what they leave.
        waiting = sum(len(group) for _, group in groups)
        for key, group in reversed(groups):
            findings = self._findings_for(key, clusters)
            if findings is not None:
                holds[group] = findings.unchanged[data.provenance.cluster[rows[group]]] & could_hold[group]
                unknown = group[~holds[group]]
                affordable, spent = self._affordable(key, rows[unknown], budget * len(group) / waiting)
                chosen = unknown[affordable]
                values[chosen] = self._replay(key, rows[chosen], clusters, findings.values)
                budget -= spent
            waiting -= len(group)
        values[holds] = data.logged_cluster_propensity[rows[holds]]
        return values, holds

    def _affordable(self, key: _PolicyKey, rows: Indices, budget: float) -> tuple[Indices, float]:
        """Indices into `rows`, and their cost. The least likely come first, since their weights are the largest."""
        data, config, table = self._data, self._config, self._data.eligibilities
        order = np.argsort(data.propensity[rows], kind="stable")[: int(budget / config.row)]
        eligibility = data.eligibility[rows[order]]
        restricted = eligibility >= 0
        listed = (table.offsets[eligibility + 1] - table.offsets[eligibility]) * restricted
        with_exclusions = config.score_action * data.actions.served + config.exclusion * listed
        scoring = np.where(table.has_candidates(eligibility), config.candidate * listed, with_exclusions)
        cost = scoring + config.row * (1 + restricted)
        count = int((cost.cumsum() <= budget).sum())
        versions = self._version_of_setup[data.provenance.setup[rows[order]]]
        while (spent := float(cost[:count].sum()) + self._cost_of_steps(key, versions[:count])) > budget and count:
            count = count * 4 // 5
        return order[:count], spent

    def _cost_of_steps(self, key: _PolicyKey, versions: Indices) -> float:
        """That of going through these versions in order. A step changes each action at most once."""
        config, served = self._config, self._data.actions.served
        stops = np.unique(np.append(versions, key.first_version))
        changes = np.diff(self._additions.searchsorted(stops, "right")).clip(max=served)
        return float((config.step + config.step_action * served + config.change * changes).sum())

    @cached_property
    def _additions(self) -> Indices:
        """For each set of features that an action has had, the version that brought it. They are in order."""
        return np.sort(self._data.provenance.validity.added).astype(np.int64)

    @cached_property
    def _version_of_setup(self) -> Indices:
        return np.array([setup.catalogue_version or 0 for setup in self._data.provenance.setups], np.int64)

    def _findings_for(self, key: _PolicyKey, clusters: ClusterMap) -> _Findings | None:
        cache_key = key, clusters.digest
        if cache_key not in self._findings:
            policy = self._policy(key)
            self._findings[cache_key] = None
            if policy:
                # New features can move an action that the model has not met to another cluster, so both ends count.
                unchanged = policy.unchanged_clusters(clusters) & policy.at(key.last_version).unchanged_clusters(
                    clusters
                )
                self._findings[cache_key] = _Findings(unchanged, {})
        return self._findings[cache_key]

    def _replay(self, key: _PolicyKey, rows: Indices, clusters: ClusterMap, known: dict[int, float]) -> list[float]:
        new = np.array(sorted(set(rows.tolist()) - known.keys()), np.int64)
        # The model may have been pruned since it was last loaded.
        if len(new) and (policy := self._policy(key)):
            for version, group in grouped(self._version_of_setup[self._data.provenance.setup[new]]):
                policy = policy.at(version)
                known.update(zip(new[group].tolist(), policy.cluster_propensities(new[group], clusters), strict=True))
        return [known.get(row, math.nan) for row in rows.tolist()]

    def _load_policy(self, key: _PolicyKey) -> "_StoredPolicy | None":
        runtime = self._runtime(key.model)
        if runtime is None:
            return None
        source = catalogue.Versions(self._db)
        policy = ModelPolicy.at(runtime, key.exploration, source, key.first_version)
        return _StoredPolicy(self._data, policy, self._config.tolerance, np.zeros(0, np.int64))

    def _load_runtime(self, model: str) -> Runtime | None:
        try:
            return Runtime(models.load(self._db, model))
        except (NotFoundError, BrokenModelError):
            return None


class _StoredPolicy:
    """A policy as it was served, which is asked about the clusters of another map."""

    def __init__(self, data: Dataset, policy: ModelPolicy, tolerance: float, by_number: Indices) -> None:
        """`by_number` gives the dataset's index for as many of the policy's numbers as have been looked up."""
        self._data = data
        self._policy = policy
        self._tolerance = tolerance
        numbering = policy.action_index.numbering
        further = [numbering.name(number) for number in range(len(by_number), len(numbering))]
        self._by_number = np.concatenate([by_number, self._in_dataset(further)])
        # For each index of the policy's actions, this is the dataset's index of that action.
        self._actions = self._by_number[policy.action_index.numbers]

    def at(self, version: int) -> "_StoredPolicy":
        policy = self._policy.moved_to(version)
        if policy is self._policy:
            return self
        is_numbered_alike = policy.action_index.numbering is self._policy.action_index.numbering
        by_number = self._by_number if is_numbered_alike else self._by_number[:0]
        return _StoredPolicy(self._data, policy, self._tolerance, by_number)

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

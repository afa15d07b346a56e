"""pi0(c|x) by asking the logger again. A replay counts only if it gives the action the propensity in the log."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from potec.errors import BrokenModelError, NotFoundError
from potec.policy.choice import ModelChoice
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Log
from potec.store import catalogue, models
from potec.store.database import Database
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices, LoggingSetup
from potec_trainer.propensities.eligible_mass import EligibleMass, chunks, within_catalogue
from potec_trainer.propensities.logged import same_members

Values = NDArray[np.float64]

READ_AT_ONCE = 64
TOLERANCE = 1e-3  # relative; float32 scores differ a little from one processor to another
# Work is counted and never timed, so that the same data gives the same model. A unit takes about a microsecond.
BUDGET = 1_500_000
TO_LOAD, TO_LOAD_AN_ACTION = 15_000, 1.0
TO_REPLAY, TO_SCORE_AN_ACTION, TO_OFFER_AN_ACTION, TO_READ_AN_EXCLUSION = 150, 0.015, 10, 0.5


def uniform(data: Dataset, rows: Indices, clusters: ClusterMap) -> Values:
    """For rows whose logger chose uniformly, the cluster's share of the eligible actions. NaN for the others."""
    values = np.full(len(rows), np.nan)
    terms = [(o.catalogue_version, o.propensity_source) if o.model is None else None for o in data.provenance.setups]
    for setup, places in _grouped(data, rows, terms):
        mass = EligibleMass(data, clusters, np.ones(len(clusters.of_action)), _catalogue(data, setup))
        for part in chunks(data, len(places), clusters):
            shares = _uniform_shares(data, rows[places[part]], clusters, mass)
            values[places[part]] = shares
            # Another system's logger is taken for uniform only if every one of its propensities says so.
            if setup.propensity_source not in ("served", "uniform") and np.isnan(shares).any():
                values[places] = np.nan
                break
    return values


class _LoggedPolicies:
    """Gives the policy that made a row's decision, or None where its model is gone or damaged."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._runtime = lru_cache(maxsize=1)(self._load)

    def __call__(self, setup: LoggingSetup) -> ModelPolicy | None:
        if setup.model is None or setup.catalogue_version is None or setup.exploration is None:
            return None
        if (runtime := self._runtime(setup.model)) is None:
            return None
        changes = catalogue.changes(self._db, runtime.model.manifest.catalogue_version, setup.catalogue_version)
        return ModelPolicy(runtime, setup.exploration, changes)

    def _load(self, model: str) -> Runtime | None:
        try:
            return Runtime(models.load(self._db, model))
        except (NotFoundError, BrokenModelError):
            return None


class Replays:
    def __init__(self, data: Dataset, db: Database) -> None:
        self.data, self.memo, self.policy_of = data, {}, _LoggedPolicies(db)

    def cluster_propensities(self, rows: Indices, clusters: ClusterMap) -> tuple[Values, NDArray[np.bool_]]:
        return replayed(self, self.data, rows, clusters)


def replayed(replays: Replays, data: Dataset, rows: Indices, clusters: ClusterMap) -> tuple[Values, NDArray[np.bool_]]:
    """NaN where a replay is impossible or beyond the budget; and the rows whose logged value was found to hold."""
    values, unchanged = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
    terms = [(o.model, o.catalogue_version, o.exploration) for o in data.provenance.setups]
    loading = TO_LOAD + TO_LOAD_AN_ACTION * data.actions.served
    busiest = sorted(_grouped(data, rows, [None if None in t else t for t in terms]), key=lambda group: -len(group[1]))
    groups = busiest[: max(1, int(BUDGET / 2 / loading))]
    work, waiting = max(BUDGET - loading * len(groups), BUDGET / 2), sum(len(places) for _, places in groups)
    for setup, places in reversed(groups):  # what a small group leaves unspent goes to the larger ones
        replay = _Replay(replays, data, setup, clusters)
        if replay.possible:
            holds = replay.logged_holds(rows[places])
            unchanged[places], values[places[holds]] = holds, data.logged_cluster_propensity[rows[places[holds]]]
            chosen, spent = _affordable(data, rows[places[~holds]], work * len(places) / waiting)
            values[places[~holds][chosen]] = replay.values(rows[places[~holds][chosen]])
            work -= spent
        waiting -= len(places)
    return values, unchanged


def _affordable(data: Dataset, rows: Indices, work: float) -> tuple[Indices, float]:
    """The least likely rows come first: an estimate is at its worst for them, and their weights are the largest."""
    order = np.argsort(data.propensity[rows], kind="stable")[: int(work / TO_REPLAY)]
    offer = data.eligibility[rows[order]]
    cost = np.full(len(order), TO_SCORE_AN_ACTION * data.actions.served)
    made = offer[offer >= 0]
    listed = data.eligibilities.offsets[made + 1] - data.eligibilities.offsets[made]
    excluding = cost[offer >= 0] + TO_READ_AN_EXCLUSION * listed
    cost[offer >= 0] = TO_REPLAY + np.where(
        data.eligibilities.lists_candidates[made], TO_OFFER_AN_ACTION * listed, excluding
    )
    fits = (cost + TO_REPLAY).cumsum() <= work
    return order[fits], float((cost + TO_REPLAY)[fits].sum())


class _Replay:
    """One logged policy, seen under today's clusters. It is loaded only for what the memo lacks."""

    def __init__(self, replays: Replays, data: Dataset, setup: LoggingSetup, clusters: ClusterMap) -> None:
        self._data, self._origin, self._clusters = data, setup, clusters
        self._replays = replays
        key = "replay", clusters.digest, setup.model, setup.catalogue_version, setup.exploration
        if key not in replays.memo:
            replays.memo[key] = self._policy and self._unchanged_clusters(self._policy), {}
        self._unchanged: NDArray[np.bool_]
        self._values: dict[int, float]
        self._unchanged, self._values = replays.memo[key]
        self.possible = self._unchanged is not None

    def logged_holds(self, rows: Indices) -> NDArray[np.bool_]:
        """The rows whose logged cluster is one of today's under another name, or in a map that differs elsewhere."""
        data = self._data
        given = ~np.isnan(data.logged_cluster_propensity[rows])
        return self._unchanged[data.provenance.cluster[rows]] & given & within_catalogue(data, rows)

    def values(self, rows: Indices) -> list[float]:
        new = np.array(sorted(set(rows.tolist()) - self._values.keys()), np.int64)
        for start in range(0, len(new), READ_AT_ONCE):
            self._replay(new[start : start + READ_AT_ONCE])
        return [self._values.get(row, math.nan) for row in rows.tolist()]

    def _replay(self, rows: Indices) -> None:
        if (policy := self._policy) is None:  # pruned since the memo was made
            return
        logs = list(self._data.logs(rows))
        # As the service does, to the last bit.
        choices = policy.consider_all([log.context for log in logs], [log.eligibility for log in logs])
        for row, log, choice in zip(rows.tolist(), logs, choices, strict=True):
            self._values[row] = self._value(choice, log, self._clusters.of_action[self._data.action[row]])

    def _value(self, choice: ModelChoice, log: Log, cluster: int) -> float:
        decision = choice.decision_for(log.action) if choice.eligible else None
        if decision is None or not math.isclose(decision.propensity, log.propensity, rel_tol=TOLERANCE):
            return math.nan
        if log.eligibility is None or log.eligibility.candidates is None:
            return float(choice.probabilities_by_index()[self._by_place == cluster].sum())
        actions, probabilities = choice.distribution()
        return float(probabilities[self._clusters_of(actions) == cluster].sum())

    def _unchanged_clusters(self, policy: ModelPolicy) -> NDArray[np.bool_]:
        """For each of the dataset's logged cluster names."""
        names, shelf = policy.runtime.model.manifest.clusters, policy.action_index
        same = same_members(shelf.cluster_at(np.arange(len(shelf))), self._by_place, len(names))
        unchanged = {name for name, kept in zip(names, same, strict=True) if kept}
        return np.array([name in unchanged for name in self._data.provenance.cluster_names])

    @cached_property
    def _policy(self) -> ModelPolicy | None:
        policy_of = self._replays.policy_of
        return policy_of(self._origin) if policy_of else None

    @cached_property
    def _by_place(self) -> NDArray[np.int32]:
        """Today's cluster for each place on the logged policy's shelf."""
        assert self._policy
        shelf = self._policy.action_index
        return self._clusters_of([*shelf.runtime.model.actions, *shelf.extra_ids])[shelf.rows]

    def _clusters_of(self, names: Sequence[str]) -> NDArray[np.int32]:
        numbers = np.array([self._data.actions.number.get(name, -1) for name in names], np.int64)
        return np.where(numbers < 0, -1, self._clusters.of_action[numbers])


def _grouped(data: Dataset, rows: Indices, terms: Sequence[Hashable | None]) -> Iterator[tuple[LoggingSetup, Indices]]:
    """The places in `rows` whose setups have equal terms, with one of those setups. Terms of None are left out."""
    first: dict[Hashable, int] = {None: -1}
    groups = np.array([first.setdefault(term, setup) for setup, term in enumerate(terms)], np.int32)
    group = groups[data.provenance.setup[rows]]
    order = np.flatnonzero(group >= 0)
    order = order[np.argsort(group[order], kind="stable")]
    if len(order):
        for places in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            yield data.provenance.setups[group[places[0]]], places


def _catalogue(data: Dataset, setup: LoggingSetup) -> NDArray[np.integer]:
    if setup.catalogue_version is None or setup.catalogue_version >= data.actions.catalogue_version:
        return np.arange(data.actions.served)
    return data.provenance.stays.actions_in(setup.catalogue_version)


def _uniform_shares(data: Dataset, rows: Indices, clusters: ClusterMap, mass: EligibleMass) -> Values:
    counts = mass.by_cluster(rows)
    eligible = counts.sum(axis=1)
    together = np.take_along_axis(counts, clusters.of_action[data.action[rows], None], axis=1)[:, 0]
    agrees = (np.abs(data.propensity[rows] * eligible - 1) < 1e-5) & (together > 0)
    return np.where(agrees, together / eligible.clip(1), np.nan)

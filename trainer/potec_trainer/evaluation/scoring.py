"""Asks the served policy what it would do with each logged request. A row needs the scores of only two clusters."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from potec.model import EVENTS_METHOD
from potec.policy.served import ModelPolicy
from potec.records import Action
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.evaluation.calibration import draw_same_cluster_rows
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.logged_filters import logged_choices
from potec_trainer.progress import task
from potec_trainer.propensities.logging_policy import LoggingPolicy


@dataclass(frozen=True)
class Scored:
    """Logged rows with the policy's answers to them. Each array is [rows]."""

    rows: Indices  # in the dataset; a row where nothing is eligible today is left out
    observations: Observations
    contrast: Column  # f(x, a) less f(x, b), for an action b that another row took in the same cluster
    drawn: Indices  # an action that the policy chose for each; -1 for one that the dataset has not met
    sources: Counter[str]  # how many rows took pi0(c|x) from each source

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([part.rows for part in parts]),
            Observations.joined([part.observations for part in parts]),
            np.concatenate([part.contrast for part in parts]),
            np.concatenate([part.drawn for part in parts]),
            sum((part.sources for part in parts), Counter()),
        )

    def with_columns(self, **columns: Any) -> Self:
        """With other values in these fields of the observations."""
        return replace(self, observations=replace(self.observations, **columns))


def score(
    policy: ModelPolicy, logging_policy: LoggingPolicy, rows: Indices, sampling_weight: Column, unit: Indices, seed: int
) -> Scored:
    """`sampling_weight` is for `rows` alone, and `unit` for all rows of the dataset."""
    data = logging_policy.data
    clusters = cluster_map(policy, data)
    answers = _answers(policy, data, rows, clusters, np.random.default_rng(seed))
    answered = ~np.isnan(answers[:, 0])
    rows = rows[answered]
    target, cluster_target, predicted, predicted_for_other, direct, drawn = answers[answered].T
    if policy.runtime.model.manifest.method == EVENTS_METHOD and len(rows):
        # Such a model predicts a chance of being taken next. A straight line turns that into rewards.
        design = np.column_stack([np.ones(len(rows)), predicted]) * np.sqrt(sampling_weight[answered, None])
        intercept, slope = np.linalg.lstsq(design, data.reward[rows] * design[:, 0], rcond=None)[0]
        predicted, predicted_for_other, direct = intercept + slope * np.array([predicted, predicted_for_other, direct])
    cluster_propensities = logging_policy.cluster_propensities(rows, clusters, seed)
    observations = Observations(
        reward=data.reward[rows],
        propensity=data.propensity[rows],
        cluster_propensity=cluster_propensities.values,
        target=target,
        cluster_target=cluster_target,
        predicted=predicted,
        direct=direct,
        weight=data.weight[rows] * sampling_weight[answered],
        unit=unit[rows],
    )
    contrast = predicted - predicted_for_other
    return Scored(rows, observations, contrast, drawn.astype(np.int64), Counter(cluster_propensities.sources))


def cluster_map(policy: ModelPolicy, data: Dataset) -> ClusterMap:
    """The cluster that the policy has, or would have, each of the dataset's actions in."""
    model, action_index = policy.runtime.model, policy.action_index
    model_row = np.array([model.actions.row(name) for name in data.actions.ids], np.int64)
    cluster = model.cluster[model_row]
    unknown = np.flatnonzero(model_row < 0)
    if len(unknown):
        cluster[unknown] = policy.runtime.embed(_with_inline_features(data, unknown)).clusters
    changed_since_training = np.flatnonzero(action_index.rows >= len(model.actions))
    for index in changed_since_training.tolist():
        action = data.actions.number.get(action_index.name(index))
        if action is not None:
            cluster[action] = action_index.cluster_at(index)
    return ClusterMap(model.manifest.clusters, cluster, model.manifest.given_clusters)


def _with_inline_features(data: Dataset, actions: Indices) -> list[Action]:
    """The actions as records, with the features that they had as a request's candidates, if any."""
    records = {data.actions.ids[action]: Action(data.actions.ids[action]) for action in actions.tolist()}
    restricted = np.flatnonzero((data.eligibility >= 0) & np.isin(data.action, actions))
    _, first_of_each = np.unique(data.action[restricted], return_index=True)
    for log in data.logs(restricted[first_of_each]):
        for candidate in (log.eligibility and log.eligibility.candidates) or ():
            if isinstance(candidate, Action) and candidate.action in records:
                records[candidate.action] = candidate
    return list(records.values())


def _answers(
    policy: ModelPolicy, data: Dataset, rows: Indices, clusters: ClusterMap, rng: np.random.Generator
) -> Column:
    """[rows, 6]: pi(a|x), pi(c|x), f(x, a), f(x, b), f at a draw from pi, and that draw. NaN where none is eligible."""
    answers = np.full((len(rows), 6), np.nan)
    cluster = clusters.of_action[data.action[rows]]
    other_action = data.action[rows][draw_same_cluster_rows(cluster, data.propensity[rows], rng)]
    with task("Evaluating", len(rows)) as advance:
        for index, (log, choice) in enumerate(logged_choices(policy, data, rows)):
            if choice.eligible:
                logged = choice.decision_for(log.action)  # None where the logged action is no longer eligible
                drawn = choice.draw(rng).action
                answers[index] = (
                    logged.propensity if logged else 0.0,
                    logged.cluster_propensity if logged else choice.cluster_probabilities[cluster[index]],
                    choice.expected_reward(log.action, log.position),
                    choice.expected_reward(data.actions.ids[other_action[index]], log.position),
                    choice.expected_reward(drawn, log.position),
                    data.actions.number.get(drawn, -1),
                )
            advance(1)
    return answers

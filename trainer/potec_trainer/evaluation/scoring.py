"""Puts logged requests to the served policy. A row costs two clusters' scores, not the catalogue's."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from potec.policy.choice import ModelChoice
from potec.policy.served import ModelPolicy
from potec.records import Action, Log
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.evaluation.calibration import neighbours
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.progress import task
from potec_trainer.propensities.sources import cluster_propensities

BATCH = 64


@dataclass(frozen=True)
class Scored:
    rows: Indices  # in the dataset; a row where nothing is eligible today is left out
    observations: Observations
    contrast: Column  # f(x, a) less f(x, b), for an action b that another row took in the same cluster
    drawn: Indices  # an action that the policy chose for each; -1 for one that the dataset has not met
    sources: Counter[str]  # of pi0(c|x)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([part.rows for part in parts]),
            Observations.joined([part.observations for part in parts]),
            np.concatenate([part.contrast for part in parts]),
            np.concatenate([part.drawn for part in parts]),
            sum((part.sources for part in parts), Counter()),
        )


def score(policy: ModelPolicy, data: Dataset, rows: Indices, stand_for: Column, unit: Indices, seed: int) -> Scored:
    clusters = cluster_map(policy, data)
    answers = _answers(policy, data, rows, clusters, np.random.default_rng(seed))
    possible = ~np.isnan(answers[:, 0])
    rows = rows[possible]
    target, cluster_target, predicted, of_neighbour, direct, drawn = answers[possible].T
    logger = cluster_propensities(data, rows, clusters, seed)
    observations = Observations(
        data.reward[rows],
        data.propensity[rows],
        logger.values,
        target,
        cluster_target,
        predicted,
        direct,
        data.weight[rows] * stand_for[possible],
        unit[rows],
    )
    return Scored(rows, observations, predicted - of_neighbour, drawn.astype(np.int64), Counter(logger.sources))


def cluster_map(policy: ModelPolicy, data: Dataset) -> ClusterMap:
    """The cluster that the policy has, or would have, each of the dataset's actions in."""
    runtime, shelf, number = policy.runtime, policy.action_index, data.actions.number
    model = runtime.model
    known = np.array([model.actions.row(name) for name in data.actions.ids], np.int64)
    cluster = model.cluster[known]
    if strangers := _strangers(data, np.flatnonzero(known < 0)):
        cluster[known < 0] = runtime.embed(strangers)[1]
    for place in np.flatnonzero(shelf.rows >= len(model.actions)).tolist():  # added or changed since the training
        if (action := number.get(shelf.name(place))) is not None:
            cluster[action] = shelf.cluster_at(place)
    return ClusterMap(model.manifest.clusters, cluster, model.manifest.given_clusters)


def _strangers(data: Dataset, actions: Indices) -> list[Action]:
    """Actions that the model never met, with the features that they had as candidates, if any."""
    found = {data.actions.ids[action]: Action(data.actions.ids[action]) for action in actions.tolist()}
    offered = np.flatnonzero((data.eligibility >= 0) & np.isin(data.action, actions))
    for log in data.logs(offered[np.unique(data.action[offered], return_index=True)[1]]):
        for candidate in (log.eligibility and log.eligibility.candidates) or ():
            if isinstance(candidate, Action) and candidate.action in found:
                found[candidate.action] = candidate
    return list(found.values())


def _answers(
    policy: ModelPolicy, data: Dataset, rows: Indices, clusters: ClusterMap, rng: np.random.Generator
) -> Column:
    """[rows, 6]: pi(a|x), pi(c|x), f(x, a), f(x, b), f at a draw from pi, and that draw. NaN where none is eligible."""
    answers = np.full((len(rows), 6), np.nan)
    cluster = clusters.of_action[data.action[rows]]
    neighbour = data.action[rows][neighbours(cluster, data.propensity[rows], rng)]
    with task("Judging", len(rows)) as advance:
        for place, (log, choice) in enumerate(_choices(policy, data, rows)):
            if choice.eligible:
                logged, drawn = choice.decision_for(log.action), choice.draw(rng).action
                answers[place] = (
                    logged.propensity if logged else 0.0,
                    logged.cluster_propensity if logged else choice.cluster_probabilities[cluster[place]],
                    choice.expected_reward(log.action, log.position),
                    choice.expected_reward(data.actions.ids[neighbour[place]], log.position),
                    choice.expected_reward(drawn, log.position),
                    data.actions.number.get(drawn, -1),
                )
            advance(1)
    return answers


def _choices(policy: ModelPolicy, data: Dataset, rows: Indices) -> Iterator[tuple[Log, ModelChoice]]:
    for start in range(0, len(rows), BATCH):
        logs = list(data.logs(rows[start : start + BATCH]))
        choices = policy.consider_all([log.context for log in logs], [log.eligibility for log in logs])
        yield from zip(logs, choices, strict=True)

"""Trains a policy by each of the paper's gradients, given a reward model."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.descent import descend
from potec_trainer.learning.objective import ClusterBatch, potec_objective
from potec_trainer.methods.objectives import ActionBatch, action_objective, cluster_values, one_stage_objective
from potec_trainer.methods.offered import offered
from potec_trainer.methods.recipe import Recipe, rows_at_once
from potec_trainer.methods.rewards import Rewards, weighted_mean
from potec_trainer.methods.scorer import Scorer
from potec_trainer.networks.nets import Net, inputs

SMALLEST_PROPENSITY = 1e-12  # the square of a larger weight would overflow in the optimiser
FADED_BY = 0.8  # of the training
MOST_KEPT = 2**26  # cells of rows by clusters; beyond this the clusters' values are worked out for each batch


class Task(NamedTuple):
    data: Dataset
    rows: Indices  # sorted
    rewards: Rewards
    recipe: Recipe
    seed: int


class Clustered(NamedTuple):
    clusters: ClusterMap
    propensities: NDArray[np.float64]  # pi0(c|x) for the task's rows


class Softmax(NamedTuple):
    logits: Tensor  # [rows, choices]; finite for what is barred too
    probabilities: Tensor

    @classmethod
    def of(cls, logits: Tensor, barred: Tensor | None) -> "Softmax":
        return cls(logits, (logits if barred is None else logits.masked_fill(barred, -torch.inf)).softmax(dim=1))


Objective = Callable[[Indices], tuple[Softmax, Tensor]]  # a batch's policy, and its value in each row


def climb_first_stage(first_stage: Net, task: Task, clustered: Clustered) -> list[float]:
    """The POTEC gradient, for a net that gives the clusters' logits."""
    logged, values_of = _cluster_batches(task, clustered), _cluster_values(task, clustered.clusters)

    def objective(batch: Indices) -> tuple[Softmax, Tensor]:
        values = values_of(batch)
        empty = values.isinf()
        policy = Softmax.of(first_stage(inputs(task.data.contexts, batch)), empty)
        return policy, potec_objective(policy.probabilities, logged(batch, values.masked_fill(empty, 0)))

    return _climb("First stage", first_stage, objective, task)


def climb_one_stage(scorer: Scorer, task: Task, clustered: Clustered) -> list[float]:
    """The POTEC gradient, for a softmax over the actions."""
    logged, of_action = _cluster_batches(task, clustered), torch.as_tensor(clustered.clusters.of_action).long()

    def objective(batch: Indices) -> tuple[Softmax, Tensor]:
        offer = offered(task.data, batch)
        policy = Softmax.of(scorer.table(batch, offer), offer.barred)
        rows = logged(batch, torch.zeros(len(batch), len(clustered.clusters)))
        return policy, one_stage_objective(policy.probabilities, task.rewards.table(batch, offer), of_action, rows)

    return _climb("Policy", scorer, objective, task)


def climb_by_actions(scorer: Scorer, task: Task, doubly_robust: bool) -> list[float]:
    """IPS-PG or DR-PG. The selector keeps the actions that the reward model ranks highest."""
    data, rewards, selective = task.data, task.rewards, task.recipe.selected < 1
    residual = _for_each_row(task, rewards.residual if doubly_robust else rewards.reward)
    least = _for_each_row(task, lambda rows: _least_selected(task, rows)) if selective else None

    def objective(batch: Indices) -> tuple[Softmax, Tensor]:
        offer = offered(data, batch)
        policy = Softmax.of(scorer.table(batch, offer), offer.barred)
        value = rewards.table(batch, offer) if doubly_robust or selective else None
        selected = None if least is None or value is None else value >= least(batch)[:, None]
        propensity = torch.as_tensor(data.propensity[batch]).float().clamp(min=SMALLEST_PROPENSITY)
        action = torch.as_tensor(data.action[batch]).long()
        logged = ActionBatch(action, propensity, residual(batch), value if doubly_robust else None, selected)
        return policy, action_objective(policy.probabilities, logged, task.recipe.clip)

    return _climb("Policy", scorer, objective, task)


def _climb(name: str, module: nn.Module, objective: Objective, task: Task) -> list[float]:
    """A softmax that starts cold settles on one choice for every context. A bonus for entropy, which fades to nothing
    before the end, holds it open until it has learned to tell contexts apart."""
    schedule = task.recipe.schedule(len(task.rows), len(task.data.actions.ids))
    step, fading = 0, FADED_BY * schedule.epochs * math.ceil(len(task.rows) / schedule.batch)

    def loss(batch: Indices) -> Tensor:
        nonlocal step
        policy, value = objective(batch)
        bonus = task.recipe.entropy * (1 - step / fading)
        step += 1
        if bonus > 0:
            entropy = -(policy.probabilities * policy.logits.detach()).sum(dim=1)  # in its gradient alone
            value = value + bonus * (entropy - entropy.detach())
        return -weighted_mean(value, task.data, batch)

    # A sharp softmax is full of denormal numbers, on which a processor is many times slower.
    torch.set_flush_denormal(True)
    try:
        return descend(name, module, loss, task.rows, schedule, task.seed)
    finally:
        torch.set_flush_denormal(False)


def _cluster_batches(task: Task, clustered: Clustered) -> Callable[[Indices, Tensor], ClusterBatch]:
    residual = _for_each_row(task, task.rewards.residual)
    propensity = torch.as_tensor(clustered.propensities).float().clamp(min=SMALLEST_PROPENSITY)

    def batch_of(batch: Indices, values: Tensor) -> ClusterBatch:
        cluster = torch.as_tensor(clustered.clusters.of_action[task.data.action[batch]]).long()
        return ClusterBatch(cluster, propensity[_places(task, batch)], residual(batch), values)

    return batch_of


def _cluster_values(task: Task, clusters: ClusterMap) -> Callable[[Indices], Tensor]:
    of_action = torch.as_tensor(clusters.of_action).long()

    def values(rows: Indices) -> Tensor:
        offer = offered(task.data, rows)
        return cluster_values(offer.only(task.rewards.table(rows, offer)), of_action, len(clusters))

    return _for_each_row(task, values) if len(task.rows) * len(clusters) <= MOST_KEPT else values


def _least_selected(task: Task, rows: Indices) -> Tensor:
    """The value of f that the selected share of a row's eligible actions reaches."""
    offer = offered(task.data, rows)
    ranked = np.sort(offer.only(task.rewards.table(rows, offer)).numpy(), axis=1)
    kept = np.ceil(task.recipe.selected * np.isfinite(ranked).sum(axis=1)).astype(np.int64)
    return torch.as_tensor(ranked[np.arange(len(rows)), -kept]) - 1e-5  # a batch of another shape rounds otherwise


def _for_each_row(task: Task, compute: Callable[[Indices], Tensor]) -> Callable[[Indices], Tensor]:
    """Computes once, in chunks, what does not change while the policy learns."""
    kept = torch.cat([compute(chunk) for chunk in chunks(task.data, task.rows)])
    return lambda batch: kept[_places(task, batch)]


def chunks(data: Dataset, rows: Indices) -> Iterator[Indices]:
    """So few rows that a table of them by the actions stays small."""
    size = max(8, rows_at_once(len(data.actions.ids)) // 8)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _places(task: Task, batch: Indices) -> Tensor:
    return torch.as_tensor(np.searchsorted(task.rows, batch))

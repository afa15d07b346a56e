"""Trains a softmax policy from random weights by each gradient of Saito, Yao and Joachims (2024)."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from potec_trainer.configs.paper import TrainingConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import chunks
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.nn.layers import Net
from potec_trainer.nn.scorer import Scorer
from potec_trainer.nn.training_loop import Curve, Schedule, max_table_rows, minimise, weighted_mean
from potec_trainer.objectives import (
    ActionBatch,
    ClusterBatch,
    action_objective,
    cluster_values,
    one_stage_objective,
    potec_objective,
)
from potec_trainer.reward_models.model import RewardPredictor

MIN_PROPENSITY = 1e-12  # The square of a larger weight would overflow in the optimiser.
ENTROPY_FADED_AT = 0.8  # of the training
MAX_CACHED_CELLS = 2**26  # rows * clusters; beyond this, the clusters' values are worked out for each batch

ByRow = Callable[[Indices], Tensor]
# For a batch: the policy's logits and probabilities [rows, choices], and the objective [rows].
Objective = Callable[[Indices], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class PolicyGradient:
    data: Dataset
    rows: Indices  # sorted
    f: RewardPredictor
    config: TrainingConfig
    seed: int

    def train_first_stage(self, first_stage: Net, clusters: ClusterMap, propensities: NDArray[np.float64]) -> Curve:
        """By the POTEC gradient. `propensities` [rows] are pi0(c|x)."""
        cluster_batch = self._cluster_batches(clusters, propensities)
        cluster_of = torch.as_tensor(clusters.of_action).long()

        def compute_values(batch: Indices) -> Tensor:
            return cluster_values(self._eligible_values(batch), cluster_of, len(clusters))

        fits_in_memory = len(self.rows) * len(clusters) <= MAX_CACHED_CELLS
        values_of = self._cached(compute_values) if fits_in_memory else compute_values

        def objective(batch: Indices) -> tuple[Tensor, Tensor, Tensor]:
            values = values_of(batch)
            is_empty = values.isinf()
            logits = first_stage.apply_to(self.data.contexts, batch)
            policy = logits.masked_fill(is_empty, -torch.inf).softmax(dim=1)
            return logits, policy, potec_objective(policy, cluster_batch(batch, values.masked_fill(is_empty, 0)))

        return self._maximise("First stage", first_stage, objective)

    def train_one_stage(self, scorer: Scorer, clusters: ClusterMap, propensities: NDArray[np.float64]) -> Curve:
        """A softmax over the actions, by the POTEC gradient."""
        cluster_batch = self._cluster_batches(clusters, propensities)
        cluster_of = torch.as_tensor(clusters.of_action).long()

        def objective(batch: Indices) -> tuple[Tensor, Tensor, Tensor]:
            eligibility = BatchEligibility.of(self.data, batch)
            logits = scorer.table(self.data, batch, eligibility)
            policy = eligibility.mask(logits).softmax(dim=1)
            values = self.f.table(self.data, batch, eligibility)
            logged = cluster_batch(batch, torch.zeros(len(batch), len(clusters)))
            return logits, policy, one_stage_objective(policy, values, cluster_of, logged)

        return self._maximise("Policy", scorer, objective)

    def train_by_action_weights(self, scorer: Scorer, doubly_robust: bool) -> Curve:
        """A softmax over the actions, by IPS-PG or DR-PG. The action selector keeps those that f ranks highest."""
        data = self.data
        outcome = self.f.residual if doubly_robust else self.f.target
        outcome_of = self._cached(lambda batch: outcome(data, batch))
        threshold_of = self._cached(self._selection_threshold) if self.config.selected_share < 1 else None

        def objective(batch: Indices) -> tuple[Tensor, Tensor, Tensor]:
            eligibility = BatchEligibility.of(data, batch)
            logits = scorer.table(data, batch, eligibility)
            policy = eligibility.mask(logits).softmax(dim=1)
            values = self.f.table(data, batch, eligibility) if doubly_robust or threshold_of else None
            logged = ActionBatch(
                action=torch.as_tensor(data.action[batch]).long(),
                propensity=torch.as_tensor(data.propensity[batch]).float().clamp(min=MIN_PROPENSITY),
                residual=outcome_of(batch),
                value=values if doubly_robust else None,
                selected=None if threshold_of is None or values is None else values >= threshold_of(batch)[:, None],
            )
            return logits, policy, action_objective(policy, logged, self.config.max_weight)

        return self._maximise("Policy", scorer, objective)

    def _maximise(self, name: str, module: nn.Module, objective: Objective) -> Curve:
        """Adds an entropy bonus that fades before the end.

        Without it, a softmax settles on one choice before it has learned to tell contexts apart.
        """
        schedule = Schedule.of(self.config, len(self.rows), len(self.data.actions.ids))
        fading_steps = ENTROPY_FADED_AT * schedule.epochs * math.ceil(len(self.rows) / schedule.batch_size)
        steps = itertools.count()

        def loss(batch: Indices) -> Tensor:
            logits, policy, value = objective(batch)
            bonus = self.config.entropy_bonus * (1 - next(steps) / fading_steps)
            if bonus > 0:
                # This has the entropy's gradient. Its value is taken out again, so the curve shows the objective.
                entropy = -(policy * logits.detach()).sum(dim=1)
                value = value + bonus * (entropy - entropy.detach())
            return -weighted_mean(value, self.data, batch)

        # A sharp softmax is full of denormal numbers, on which a processor is many times slower.
        torch.set_flush_denormal(True)
        try:
            return minimise(name, module, loss, self.rows, schedule, self.seed)
        finally:
            torch.set_flush_denormal(False)

    def _cluster_batches(
        self, clusters: ClusterMap, propensities: NDArray[np.float64]
    ) -> Callable[[Indices, Tensor], ClusterBatch]:
        residual_of = self._cached(lambda batch: self.f.residual(self.data, batch))
        propensity = torch.as_tensor(propensities).float().clamp(min=MIN_PROPENSITY)

        def cluster_batch(batch: Indices, values: Tensor) -> ClusterBatch:
            cluster = torch.as_tensor(clusters.of_action[self.data.action[batch]]).long()
            return ClusterBatch(cluster, propensity[self._indices(batch)], residual_of(batch), values)

        return cluster_batch

    def _eligible_values(self, batch: Indices) -> Tensor:
        """[rows, actions]: f, with minus infinity for what was not eligible."""
        eligibility = BatchEligibility.of(self.data, batch)
        return eligibility.mask(self.f.table(self.data, batch, eligibility))

    def _selection_threshold(self, batch: Indices) -> Tensor:
        """[rows]: the value of f that the selected share of each row's eligible actions reaches."""
        ranked = np.sort(self._eligible_values(batch).numpy(), axis=1)
        selected = np.ceil(self.config.selected_share * np.isfinite(ranked).sum(axis=1)).astype(np.int64)
        # The margin is for a batch of another shape, which rounds differently.
        return torch.as_tensor(ranked[np.arange(len(batch)), -selected]) - 1e-5

    def _cached(self, compute: ByRow) -> ByRow:
        """Computes once, for every row, what does not change while the policy learns."""
        chunk_rows = max(8, max_table_rows(len(self.data.actions.ids)) // 8)
        results = torch.cat([compute(chunk) for chunk in chunks(self.rows, chunk_rows)])
        return lambda batch: results[self._indices(batch)]

    def _indices(self, batch: Indices) -> Tensor:
        return torch.as_tensor(np.searchsorted(self.rows, batch))

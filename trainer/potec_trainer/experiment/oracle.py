"""The reward model of the paper's noise study: the truth, plus an error for each cluster and one for each action."""

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.experiment.problem import Problem, blocks
from potec_trainer.experiment.synthetic import ACTION_DEVIATION, CLUSTER_DEVIATION
from potec_trainer.nn.eligibility import BatchEligibility


class NoisyTruth:
    """Stands in for a `RewardModel`. With no error in h it is locally correct."""

    def __init__(
        self, problem: Problem, data: Dataset, clusters: ClusterMap, errors: tuple[float, float], seed: int
    ) -> None:
        rng = np.random.default_rng([seed, 4])
        in_g = errors[0] * CLUSTER_DEVIATION * rng.normal(size=len(clusters))[clusters.of_action]
        in_h = errors[1] * ACTION_DEVIATION * rng.normal(size=len(clusters.of_action))
        self._problem, self._error = problem, (in_g + in_h).astype(np.float32)
        self._offset, self._scale = float(data.reward[problem.rows].mean()), float(data.reward[problem.rows].std())

    def target(self, data: Dataset, rows: Indices) -> Tensor:
        return torch.as_tensor((data.reward[rows] - self._offset) / self._scale).float()

    def residual(self, data: Dataset, rows: Indices) -> Tensor:
        logged = [self._table(block)[np.arange(len(block)), self._problem.action[block]] for block in blocks(rows)]
        return self.target(data, rows) - torch.cat(logged)

    def table(self, data: Dataset, rows: Indices, eligibility: BatchEligibility) -> Tensor:
        return self._table(rows)

    def _table(self, rows: Indices) -> Tensor:
        return torch.as_tensor(self._problem.world.expected_reward(rows) + (self._error - self._offset)) / self._scale

"""What the paper's noise studies hand to the methods: the true rewards or the true clusters, with errors added."""

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import chunks
from potec_trainer.experiment.problem import CHUNK_ROWS
from potec_trainer.experiment.sweeps import OracleErrors
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.simulation.synthetic import ACTION_EFFECT_STD, CLUSTER_EFFECT_STD, SyntheticWorld
from potec_trainer.simulation.world import Floats


class NoisyOracle:
    """A `RewardPredictor`: q, plus an error for each cluster and one for each action.

    With no error in h it is locally correct. Like a fitted model, it predicts the standardised reward.
    """

    def __init__(self, world: SyntheticWorld, logged_rewards: Floats, errors: OracleErrors, seed: int) -> None:
        rng = np.random.default_rng([seed, 4])
        g_errors = errors.in_g * CLUSTER_EFFECT_STD * rng.normal(size=world.cluster_of.max() + 1)
        h_errors = errors.in_h * ACTION_EFFECT_STD * rng.normal(size=len(world.cluster_of))
        self._errors = g_errors[world.cluster_of] + h_errors  # [actions]
        self._world = world
        self._mean = float(logged_rewards.mean())
        self._std = float(logged_rewards.std())

    def target(self, data: Dataset, rows: Indices) -> Tensor:
        return self._standardised(data.reward[rows])

    def residual(self, data: Dataset, rows: Indices) -> Tensor:
        logged = [self._predict(chunk)[np.arange(len(chunk)), data.action[chunk]] for chunk in chunks(rows, CHUNK_ROWS)]
        return self.target(data, rows) - self._standardised(np.concatenate(logged))

    def table(self, data: Dataset, rows: Indices, eligibility: BatchEligibility) -> Tensor:
        return self._standardised(self._predict(rows))

    def _predict(self, rows: Indices) -> Floats:
        predicted: Floats = self._world.expected_rewards(rows) + self._errors
        return predicted

    def _standardised(self, rewards: Floats) -> Tensor:
        return torch.as_tensor((rewards - self._mean) / self._std).float()


def noisy_clusters(world: SyntheticWorld, share: float, seed: int) -> ClusterMap:
    """The true clusters, with each action moved to another one with probability `share`."""
    rng = np.random.default_rng([seed, 2])
    count = int(world.cluster_of.max()) + 1
    is_moved = rng.random(len(world.cluster_of)) < share
    shifts = rng.integers(1, max(count, 2), len(is_moved))
    return ClusterMap.numbered((world.cluster_of + is_moved * shifts) % count)

"""Logged feedback whose true expected rewards are known."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.records import Action, Json, Log
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Indices

Table = NDArray[np.float32]  # [contexts, actions]
BLOCK = 250  # contexts whose tables are held at once


@dataclass(frozen=True)
class World:
    """The first `logged` contexts make the log. A policy is scored on the others."""

    contexts: list[Json]
    logged: int
    catalogue: list[Action]
    expected_reward: Callable[[Indices], Table]
    logger: Callable[[Indices], Table]
    noise: float  # the deviation of a reward


class Problem:
    def __init__(self, world: World, rng: np.random.Generator) -> None:
        self.world = world
        self.rows, self.test = np.split(np.arange(len(world.contexts)), [world.logged])
        self.action = np.zeros(world.logged, np.int64)
        self.logs = [log for block in blocks(self.rows) for log in self._log(block, rng)]
        self.truth = np.concatenate([world.expected_reward(block) for block in blocks(self.test)])
        self.logging_value = self.value(world.logger)
        self.best_value = float(self.truth.max(axis=1).mean())

    def value(self, policy: Callable[[Indices], Table]) -> float:
        """The exact mean reward of a policy in the test contexts."""
        totals = (np.vdot(policy(block), self.truth[block - self.world.logged]) for block in blocks(self.test))
        return sum(map(float, totals)) / len(self.test)

    def cluster_propensities(self, clusters: ClusterMap) -> NDArray[np.float64]:
        """pi0(c|x), exactly: the paper takes the logging policy as known."""
        of_action = clusters.of_action
        parts = [
            (self.world.logger(block) * (of_action == of_action[self.action[block], None])).sum(axis=1)
            for block in blocks(self.rows)
        ]
        return np.concatenate(parts).astype(np.float64).clip(max=1)

    def _log(self, block: Indices, rng: np.random.Generator) -> list[Log]:
        world, places = self.world, np.arange(len(block))
        policy = world.logger(block)
        passed = policy.cumsum(axis=1, dtype=np.float64)
        self.action[block] = chosen = (passed < (1 - rng.random((len(block), 1))) * passed[:, -1:]).sum(axis=1)
        rewards = rng.normal(world.expected_reward(block)[places, chosen], world.noise)
        return [
            Log(world.contexts[row], world.catalogue[action].action, float(reward), float(propensity))
            for row, action, reward, propensity in zip(block, chosen, rewards, policy[places, chosen], strict=True)
        ]


def blocks(rows: Indices) -> Iterator[Indices]:
    return (rows[start : start + BLOCK] for start in range(0, len(rows), BLOCK))


def softmax(logits: Table) -> Table:
    weights: Table = np.exp(logits - logits.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights

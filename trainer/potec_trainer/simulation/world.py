"""What every simulated world offers: logs to learn from, and the ground truth to score a policy on."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.records import Action, Json, Log

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


class Batch(NamedTuple):
    contexts: list[Json]
    expected_rewards: Floats  # [contexts, actions]: q(x, a)
    logging_policy: Floats  # [contexts, actions]: pi0(a|x)


@dataclass(frozen=True)
class GroundTruth:
    """Test contexts that no log holds, with the expected reward of every action in each."""

    contexts: list[Json]
    expected_rewards: Floats  # [contexts, actions]
    logging_value: float  # the logging policy's mean reward in these contexts

    @property
    def best_value(self) -> float:
        return float(self.expected_rewards.max(axis=1).mean())

    def value(self, actions: Indices) -> float:
        """The mean reward of taking these actions, of which each context in turn has one or the same number."""
        by_context = actions.reshape(len(self.expected_rewards), -1)
        return float(np.take_along_axis(self.expected_rewards, by_context, axis=1).mean())

    def gain(self, value: float) -> float:
        """A value on the scale where the logging policy has 0, and the best action in every context has 1."""
        return (value - self.logging_value) / (self.best_value - self.logging_value)


class World(ABC):
    """A contextual bandit with a logging policy. Each draw continues from the last, through `rng`."""

    rng: np.random.Generator
    catalogue: list[Action]
    batch_size = 2000  # contexts whose tables are held at once
    logged_clusters: Indices | None = None  # [actions]: each one's cluster, if the logs record pi0(c|x)

    @abstractmethod
    def draw(self, count: int) -> Batch:
        """New contexts."""

    @abstractmethod
    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        """[rows]: a reward for each of the actions taken, whose expected rewards are `means`."""

    def draw_actions(self, policy: Floats) -> Indices:
        """[rows]: an action from each row of `policy` [rows, actions], by inverting its cumulative distribution."""
        passed = policy.cumsum(axis=1) < self.rng.random((len(policy), 1))
        actions: Indices = passed.sum(axis=1).clip(max=policy.shape[1] - 1)
        return actions

    def indices_of(self, actions: Iterable[str]) -> Indices:
        """The catalogue's indices of the actions with these ids."""
        index_of = {action.action: index for index, action in enumerate(self.catalogue)}
        return np.array([index_of[action] for action in actions])

    def ground_truth(self, count: int) -> GroundTruth:
        contexts, expected_rewards, logging_policy = self.draw(count)
        logging_value = (expected_rewards * logging_policy).sum(axis=1).mean()
        return GroundTruth(contexts, expected_rewards, float(logging_value))

    def logs(self, rows: int) -> list[Log]:
        """So many decisions of the logging policy, with their rewards."""
        return list(self.stream_logs(rows))

    def stream_logs(self, rows: int) -> Iterator[Log]:
        """The same, with only one batch in memory."""
        for start in range(0, rows, self.batch_size):
            yield from self._log_batch(min(self.batch_size, rows - start))

    def _log_batch(self, count: int) -> Iterator[Log]:
        contexts, expected_rewards, policy = self.draw(count)
        actions = self.draw_actions(policy)
        rewards = self.draw_rewards(expected_rewards[np.arange(count), actions], actions)
        for row, action in enumerate(actions):
            log = Log(contexts[row], self.catalogue[action].action, float(rewards[row]), float(policy[row, action]))
            if self.logged_clusters is not None:
                in_same_cluster = self.logged_clusters == self.logged_clusters[action]
                log.cluster = self.catalogue[action].cluster
                log.cluster_propensity = float(policy[row, in_same_cluster].sum())
            yield log


class ReplayableWorld(World):
    """A world that numbers its contexts as it draws them, and can work out their tables again later.

    The paper's experiments need that, since they take the logging policy as known.
    """

    _drawn = 0

    @abstractmethod
    def expected_rewards(self, rows: Indices) -> Floats:
        """[rows, actions]"""

    @abstractmethod
    def logging_policy(self, rows: Indices) -> Floats:
        """[rows, actions]"""

    @abstractmethod
    def _draw_contexts(self, rows: Indices) -> list[Json]:
        """The next contexts, which get these numbers."""

    def draw(self, count: int) -> Batch:
        rows = np.arange(self._drawn, self._drawn + count)
        self._drawn += count
        contexts = self._draw_contexts(rows)
        return Batch(contexts, self.expected_rewards(rows), self.logging_policy(rows))


def softmax(logits: Floats) -> Floats:
    weights: Floats = np.exp(logits - logits.max(axis=1, keepdims=True), dtype=np.float64)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def sigmoid(logits: Floats) -> Floats:
    probabilities: Floats = 0.5 * (1 + np.tanh(logits / 2))  # This form cannot overflow.
    return probabilities


def gaussian_rewards(means: Floats, std: float, rng: np.random.Generator) -> Floats:
    """Rounded, to keep the files of logs short."""
    return np.array([round(reward, 5) for reward in rng.normal(means, std).tolist()])


def clicks(rates: Floats, rng: np.random.Generator) -> Floats:
    return (rng.random(len(rates)) < rates).astype(np.float64)


def as_features(vector: Floats, prefix: str) -> Json:
    """Such as {"x0": 0.1234, "x1": -1.5}."""
    return {f"{prefix}{index}": round(value, 4) for index, value in enumerate(vector.tolist())}

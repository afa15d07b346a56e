"""The paper's synthetic task: q = g(x, c) + h(x, a), with Gaussian rewards.

The paper leaves the scales open. Here the cubic cluster effect has deviation 6, the linear action effect about 2.6, the
noise 3, and the logger's logits 1.5.
"""

from itertools import combinations_with_replacement

import numpy as np

from potec.records import Action, Json
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Indices
from potec_trainer.experiment.problem import Table, World, softmax
from potec_trainer.experiment.sweeps import Source

WIDTH = 10  # of a context, and of an action's features
TEST_CONTEXTS = 1000
CLUSTER_DEVIATION = 6.0
ACTION_DEVIATION = (2 * WIDTH / 3 + 1 / 3) ** 0.5
NOISE = 3.0
LOGGER_DEVIATION = 1.5


class Synthetic:
    def __init__(self, source: Source, seed: int) -> None:
        """With one seed, sources that differ in their rows or their logger alone have the same rewards."""
        rng = np.random.default_rng([seed, 0])
        self._source, actions, count = source, source.actions, source.clusters
        self._features = rng.normal(size=(actions, WIDTH))
        centres = self._features[rng.choice(actions, count, replace=False)]
        self.clusters = ClusterMap.numbered(((self._features[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1))
        sample = _monomials(rng.standard_normal((1000, WIDTH), np.float32))
        self._cubic = _polynomials(sample, count, CLUSTER_DEVIATION, rng)
        self._taste = _polynomials(sample, actions, LOGGER_DEVIATION, rng)
        self._steps = rng.uniform(-3, 3, 4).astype(np.float32)
        by_cluster = rng.uniform(-1, 1, (WIDTH, count))[:, self.clusters.of_action]
        self._slope = (rng.uniform(-1, 1, (WIDTH, actions)) + by_cluster).astype(np.float32)
        self._level = rng.uniform(-1, 1, actions).astype(np.float32)
        self._unsupported = rng.permutation(actions)[: source.unsupported]
        test = rng.standard_normal((TEST_CONTEXTS, WIDTH), np.float32)
        self._x = np.concatenate([rng.standard_normal((source.rows, WIDTH), np.float32), test])
        self._terms = _monomials(self._x)

    def world(self) -> World:
        catalogue = [Action(f"a{number}", _named(row, "e")) for number, row in enumerate(self._features)]
        contexts = [_named(row, "x") for row in self._x]
        return World(contexts, self._source.rows, catalogue, self.expected_reward, self.logger, NOISE)

    def expected_reward(self, rows: Indices) -> Table:
        x = self._x[rows]
        regions = [x[:, :3].sum(1) < 1.5, x[:, 2:8].sum(1) < -0.5, x[:, 1:3].sum(1) > 3, x[:, 4:].sum(1) < 1]
        g = self._terms[rows] @ self._cubic + (np.stack(regions, axis=1) @ self._steps)[:, None]
        q: Table = np.take(g, self.clusters.of_action, axis=1) + x @ self._slope + self._level
        return q

    def logger(self, rows: Indices) -> Table:
        logits = (self._terms[rows] @ self._taste).clip(-8, 8)
        if self._source.beta:
            logits += self._source.beta * self.expected_reward(rows)
        logits[:, self._unsupported] = -np.inf
        return softmax(logits)


def flipped(clusters: ClusterMap, share: float, seed: int) -> ClusterMap:
    """Moves each action, with this probability, to one of the other clusters."""
    rng, count = np.random.default_rng([seed, 2]), len(clusters)
    moved = rng.random(len(clusters.of_action)) < share
    return ClusterMap.numbered((clusters.of_action + moved * rng.integers(1, max(count, 2), len(moved))) % count)


def _monomials(x: Table) -> Table:
    terms = (term for degree in range(4) for term in combinations_with_replacement(range(WIDTH), degree))
    return np.stack([x[:, list(term)].prod(axis=1) for term in terms], axis=1)


def _polynomials(sample: Table, count: int, deviation: float, rng: np.random.Generator) -> Table:
    weights = rng.uniform(-1, 1, (sample.shape[1], count)).astype(np.float32)
    scaled: Table = weights * (deviation / (sample @ weights).std())
    return scaled


def _named(values: np.ndarray, prefix: str) -> Json:
    return {f"{prefix}{number}": value for number, value in enumerate(values.tolist())}

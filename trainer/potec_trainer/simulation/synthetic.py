"""The synthetic task of Saito, Yao and Joachims (2024): q(x, a) = g(x, c_a) + h(x, a), with Gaussian rewards.

g is a cubic polynomial of the context for each cluster, plus four steps that all clusters share. h is linear in the
context. The logging policy is a softmax of other cubic polynomials, plus beta times q.
"""

from itertools import combinations_with_replacement

import numpy as np

from potec.records import Action, Json
from potec_trainer.simulation.world import Floats, Indices, ReplayableWorld, as_features, gaussian_rewards, softmax

DIMENSION = 10  # of a context, and of an action's features
# The paper leaves the scales open. These standard deviations are ours.
CLUSTER_EFFECT_STD = 6.0
NOISE_STD = 3.0
LOGGING_LOGIT_STD = 1.5
# This one follows from h's coefficients, which are uniform on [-1, 1] and so have a variance of 1/3.
ACTION_EFFECT_STD = (2 * DIMENSION / 3 + 1 / 3) ** 0.5
MAX_LOGGING_LOGIT = 8
SCALING_CONTEXTS = 5000  # on which the polynomials' standard deviations are measured

# [monomials, 3]: the factors of each monomial of degree 3 or less. The index DIMENSION stands for the factor 1.
_FACTORS = np.array(
    [
        factors + (DIMENSION,) * (3 - degree)
        for degree in range(4)
        for factors in combinations_with_replacement(range(DIMENSION), degree)
    ]
)


class SyntheticWorld(ReplayableWorld):
    """With one seed, worlds that differ only in their logging policy have the same rewards.

    The logging policy never takes `unsupported` of the actions. With `given_clusters` the catalogue names each
    action's true cluster.
    """

    def __init__(
        self,
        seed: int,
        actions: int = 2000,
        clusters: int = 30,
        *,
        given_clusters: bool = False,
        beta: float = 0.0,
        unsupported: int = 0,
    ) -> None:
        self.rng = rng = np.random.default_rng(seed)
        features = rng.normal(size=(actions, DIMENSION))
        centres = features[rng.choice(actions, clusters, replace=False)]
        self.cluster_of: Indices = ((features[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
        self.catalogue = [
            Action(f"a{action}", as_features(features[action], "e"), f"c{cluster}" if given_clusters else None)
            for action, cluster in enumerate(self.cluster_of)
        ]

        sample = _monomials(rng.normal(size=(SCALING_CONTEXTS, DIMENSION)))
        self._g_weights = _polynomials(sample, clusters, CLUSTER_EFFECT_STD, rng)
        self._logging_weights = _polynomials(sample, actions, LOGGING_LOGIT_STD, rng)
        self._g_steps = rng.uniform(-3, 3, 4)
        action_slopes = rng.uniform(-1, 1, (DIMENSION, actions))
        cluster_slopes = rng.uniform(-1, 1, (DIMENSION, clusters))
        self._h_slopes = action_slopes + cluster_slopes[:, self.cluster_of]
        self._h_intercepts = rng.uniform(-1, 1, actions)

        self._beta = beta
        # A generator of its own leaves every other draw as it is without unsupported actions.
        self._unsupported = np.random.default_rng([seed, 1]).permutation(actions)[:unsupported]
        self._x = np.zeros((0, DIMENSION))  # every context drawn so far

    def expected_rewards(self, rows: Indices) -> Floats:
        x = self._x[rows]
        regions = [x[:, :3].sum(1) < 1.5, x[:, 2:8].sum(1) < -0.5, x[:, 1:3].sum(1) > 3, x[:, 4:].sum(1) < 1]
        steps = np.stack(regions, axis=1) @ self._g_steps
        g = _monomials(x) @ self._g_weights + steps[:, None]
        q: Floats = g.take(self.cluster_of, axis=1) + x @ self._h_slopes + self._h_intercepts
        return q

    def logging_policy(self, rows: Indices) -> Floats:
        logits = (_monomials(self._x[rows]) @ self._logging_weights).clip(-MAX_LOGGING_LOGIT, MAX_LOGGING_LOGIT)
        if self._beta:
            logits += self._beta * self.expected_rewards(rows)
        logits[:, self._unsupported] = -np.inf
        return softmax(logits)

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return gaussian_rewards(means, NOISE_STD, self.rng)

    def _draw_contexts(self, rows: Indices) -> list[Json]:
        new = self.rng.normal(size=(len(rows), DIMENSION))
        self._x = np.concatenate([self._x, new])
        return [as_features(x, "x") for x in new]


def _monomials(x: Floats) -> Floats:
    """[rows, monomials], from x [rows, DIMENSION]."""
    with_one = np.column_stack([x, np.ones(len(x))])
    first, second, third = (with_one.take(factor, axis=1) for factor in _FACTORS.T)
    monomials: Floats = first * second * third
    return monomials


def _polynomials(sample: Floats, count: int, std: float, rng: np.random.Generator) -> Floats:
    """[monomials, count]: random coefficients, scaled so that the values on `sample` have this standard deviation."""
    weights = rng.uniform(-1, 1, (sample.shape[1], count))
    scaled: Floats = weights * (std / (sample @ weights).std())
    return scaled

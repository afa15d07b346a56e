"""A world in which regression is misled, and only the propensities tell the truth."""

import numpy as np

from potec.records import Action
from potec_trainer.simulation.world import Batch, Floats, Indices, World, as_features, gaussian_rewards, softmax


class Campaign(World):
    """Offers sent by a system that knew who was about to buy, which the log leaves out: an unobserved confounder.

    It sent those customers the premium lines, so regression credits the offer with what the customer would have spent
    anyway. The logged propensities are exact, and undo that.
    """

    def __init__(self, seed: int, offers: int = 3000, lines: int = 20) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.logged_clusters = line = rng.integers(lines, size=offers)
        self._features = rng.normal(size=(offers, 5))
        self._is_premium = rng.permutation(lines) < lines // 10
        self._line_weights = 0.35 * rng.normal(size=(8, lines))
        self._feature_weights = 0.04 * rng.normal(size=(8, 5))
        popularity = np.exp(2 * rng.normal(size=offers))
        self._share_of_line = popularity / np.bincount(line, popularity)[line]
        self.catalogue = [
            Action(f"offer-{offer}", as_features(self._features[offer], "e"), f"line-{line[offer]}")
            for offer in range(offers)
        ]

    def draw(self, count: int) -> Batch:
        line = self.logged_clusters
        x = self.rng.normal(size=(count, 8))
        will_buy = self.rng.random((count, 1)) < 0.25
        q = 2 + np.tanh(x @ self._line_weights)[:, line] + x @ self._feature_weights @ self._features.T + 4 * will_buy
        line_policy = softmax(np.where(will_buy, 1.5, -1.5) * self._is_premium)
        return Batch([as_features(row, "x") for row in x], q, line_policy[:, line] * self._share_of_line)

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return gaussian_rewards(means, 2, self.rng)

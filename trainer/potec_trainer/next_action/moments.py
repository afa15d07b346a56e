"""Training examples: a moment in a subject's events, the history before it, and an action that came after it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec_trainer.configs.next_action import TargetConfig
from potec_trainer.data.events import Events, Indices


class Moments:
    def __init__(self, events: Events, config: TargetConfig) -> None:
        self.events = events
        self._horizon_weights = np.cumsum(1 / np.arange(1, config.horizon + 1))
        # These are [events]. Events without a time count as baskets of their own.
        self.is_first = np.diff(events.subject, prepend=-1) != 0
        self.opens_basket = self.is_first | ~(np.diff(events.time, prepend=0) <= config.basket_seconds)
        self.basket = self.opens_basket.cumsum() - 1
        # These are [baskets].
        self.basket_starts = np.flatnonzero(self.opens_basket)
        self.basket_sizes = np.diff(self.basket_starts, append=len(events))

    def __len__(self) -> int:
        return len(self.events)

    def targets(self, moments: Indices, rng: np.random.Generator) -> NDArray[np.int32]:
        """[moments]: an action from each one's near future, the nearer the likelier."""
        events = self.events
        remaining = events.starts[events.subject[moments] + 1] - moments
        total = self._horizon_weights[np.minimum(remaining, len(self._horizon_weights)) - 1]
        later = moments + self._horizon_weights.searchsorted(rng.random(len(moments)) * total)
        # A basket that has not begun yet is one act, so any of its actions is as near as another.
        start, size = self.basket_starts[self.basket[later]], self.basket_sizes[self.basket[later]]
        chosen: Indices = np.where(start >= moments, start + rng.integers(size), later)
        return events.action[chosen]


class WeightedDraws:
    """Draws with replacement, at a cost that hardly grows with the number of choices."""

    def __init__(self, choices: Indices, weights: NDArray[np.floating[Any]]) -> None:
        self._choices = choices
        self._cumulative = weights.cumsum()

    def __call__(self, count: int, rng: np.random.Generator) -> Indices:
        drawn: Indices = self._cumulative.searchsorted(rng.random(count) * self._cumulative[-1])
        return self._choices[drawn]

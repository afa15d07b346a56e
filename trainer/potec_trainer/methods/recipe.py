"""The settings of one network's training."""

import math
from dataclasses import dataclass

from potec_trainer.descent import Schedule

MOST_CELLS = 2**23  # of a batch's table of rows by actions
BATCHES = 16  # in an epoch, until batches reach their largest
LARGEST_BATCH = 1024


@dataclass(frozen=True)
class Recipe:
    epochs: int  # for a small log; a large one needs fewer
    rate: float
    decay: float
    entropy: float = 0.0  # for a policy: the first bonus for entropy, in deviations of the reward
    selected: float = 1.0  # for IPS-PG and DR-PG: the share of the actions that the selector keeps
    clip: float = math.inf  # for IPS-PG and DR-PG: the largest importance weight
    pessimism: float = 0.0  # for regression: how hard f is pulled down for actions that a row did not try

    def schedule(self, rows: int, width: int = 1) -> Schedule:
        """`width` is the number of actions or clusters that each row of a batch is scored on."""
        batch = min(max(math.ceil(rows / BATCHES), 32), LARGEST_BATCH, rows_at_once(width))
        share = min(1.0, math.sqrt(BATCHES * batch / rows))
        return Schedule(max(1, round(self.epochs * share)), batch, self.rate, self.decay)


def rows_at_once(width: int) -> int:
    return max(8, MOST_CELLS // width)


REWARDS = Recipe(epochs=20, rate=0.01, decay=1.0)
FIRST_STAGE = Recipe(epochs=15, rate=0.01, decay=1.0, entropy=0.3)
ONE_STAGE = Recipe(epochs=8, rate=0.01, decay=1.0, entropy=0.3)
BY_ACTIONS = Recipe(epochs=8, rate=0.01, decay=1.0, entropy=0.1, selected=0.5, clip=3.0)

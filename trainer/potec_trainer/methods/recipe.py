"""The settings of one network's training, and the shapes that the paper's methods share."""

import math
from dataclasses import dataclass

from potec_trainer.descent import Schedule

HIDDEN = (64, 64, 64)  # the paper's networks have three hidden layers
DIMENSION = 32  # of an action's vector
MOST_CELLS = 2**23  # of a batch's table of rows by actions
BATCHES = 16  # in an epoch, until batches reach their largest
LARGEST_BATCH = 1024


@dataclass(frozen=True)
class Recipe:
    epochs: int  # for a small log; a large one needs fewer
    rate: float
    decay: float
    selected: float = 1.0  # for IPS-PG and DR-PG: the share of the actions that the selector keeps

    def schedule(self, rows: int, width: int = 1) -> Schedule:
        """`width` is the number of actions or clusters that each row of a batch is scored on."""
        batch = min(max(math.ceil(rows / BATCHES), 32), LARGEST_BATCH, rows_at_once(width))
        share = min(1.0, math.sqrt(BATCHES * batch / rows))
        return Schedule(max(1, round(self.epochs * share)), batch, self.rate, self.decay)


def rows_at_once(width: int) -> int:
    return max(8, MOST_CELLS // width)


REWARDS = Recipe(epochs=20, rate=0.01, decay=0.1)
FIRST_STAGE = Recipe(epochs=20, rate=0.003, decay=0.01)
ONE_STAGE = Recipe(epochs=12, rate=0.003, decay=0.01)

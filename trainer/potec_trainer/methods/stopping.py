"""Early stopping: a reward model overfits within a few epochs."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.descent import descend
from potec_trainer.methods.recipe import BATCHES, Recipe

HELD_OUT = 0.1
MOST_HELD_OUT = 8192
FEWEST_CONTEXTS = 100  # with fewer, a policy will meet the same ones again, and rows are held out singly


def descend_to_best(
    name: str,
    module: nn.Module,
    loss: Callable[[Indices], Tensor],
    data: Dataset,
    rows: Indices,
    recipe: Recipe,
    seed: int,
) -> list[float]:
    """`descend`, leaving the module as it was when its loss on held-out rows was lowest."""
    training, held_out = _split(data, rows, np.random.default_rng(seed))
    steps, lowest, best = 0, math.inf, copy.deepcopy(module.state_dict())

    @torch.no_grad()
    def keep_if_best() -> None:
        nonlocal lowest, best
        if (value := loss(held_out).item()) < lowest:
            lowest, best = value, copy.deepcopy(module.state_dict())

    def watched(batch: Indices) -> Tensor:
        nonlocal steps
        steps += 1
        if steps % BATCHES == 0:
            keep_if_best()
        return loss(batch)

    curve = descend(name, module, watched, training, recipe.schedule(len(training)), seed)
    keep_if_best()
    module.load_state_dict(best)
    return curve


def _split(data: Dataset, rows: Indices, rng: np.random.Generator) -> tuple[Indices, Indices]:
    distinct, unit = np.unique(data.group[rows], return_inverse=True)
    if len(distinct) < FEWEST_CONTEXTS:
        unit = np.arange(len(rows))
    order = rows[np.argsort(rng.permutation(len(rows))[unit], kind="stable")]
    count = min(math.ceil(HELD_OUT * len(rows)), MOST_HELD_OUT)
    return order[count:] if len(rows) > 1 else rows, order[:count]

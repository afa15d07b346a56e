"""The rows that a fit holds out, and the two ways in which they decide: a significance test, and early stopping."""

import copy
import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from potec_trainer.configs.default import ValidationConfig
from potec_trainer.configs.paper import TrainingConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.training_loop import BATCHES_PER_EPOCH, Curve, Loss, Schedule, minimise

MIN_VALIDATION_CONTEXTS = 30
_FIBONACCI_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which spreads keys evenly


def validation_mask(data: Dataset, rows: Indices, config: ValidationConfig, seed: int) -> NDArray[np.bool_]:
    """[rows]: which of them are held out. All rows of one person or context lie on one side, unless those are few."""
    share = min(config.share, config.max_rows / len(rows))
    hashes = (data.person[rows] + np.uint64(seed % 2**32)) * _FIBONACCI_MULTIPLIER
    held_out: NDArray[np.bool_] = hashes / 2.0**64 < share
    right_size = share / 2 < held_out.mean() < 2 * share
    varied = len(np.unique(hashes[held_out])) >= min(MIN_VALIDATION_CONTEXTS, held_out.sum() / 2)
    if right_size and varied:
        return held_out
    # A policy will meet such common contexts again, so it is fair to hold out single rows.
    return np.random.default_rng(seed).permutation(len(rows)) < share * len(rows)


def significantly_positive(gains: Tensor, errors: float) -> bool:
    """Whether the mean of the gains [rows] is above 0 by so many standard errors."""
    return len(gains) > 1 and bool(gains.mean() > errors * gains.std() / len(gains) ** 0.5)


def minimise_with_early_stopping(
    name: str,
    module: nn.Module,
    loss: Loss,
    rows: Indices,
    held_out: NDArray[np.bool_],
    config: TrainingConfig,
    seed: int,
) -> Curve:
    """`minimise`, leaving the module as it was when its loss on the held-out rows was lowest."""
    train = rows if held_out.all() else rows[~held_out]
    steps = itertools.count(1)
    lowest_loss = math.inf
    best_state = copy.deepcopy(module.state_dict())

    @torch.no_grad()
    def keep_if_best() -> None:
        nonlocal lowest_loss, best_state
        validation_loss = loss(rows[held_out]).item()
        if validation_loss < lowest_loss:
            lowest_loss = validation_loss
            best_state = copy.deepcopy(module.state_dict())

    def validated_loss(batch: Indices) -> Tensor:
        if next(steps) % BATCHES_PER_EPOCH == 0:
            keep_if_best()
        return loss(batch)

    curve = minimise(name, module, validated_loss, train, Schedule.of(config, len(train)), seed)
    keep_if_best()
    module.load_state_dict(best_state)
    return curve

"""Runs every check."""

from typing import NamedTuple

import numpy as np

from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation.checks import features, propensities, rewards

MOST_ROWS = 500_000
MOST_CONTEXTS = 8000
FEWEST_ROWS = 50


class Inspection(NamedTuple):
    warnings: list[str]
    misleading: bool  # some warning is of a fault that can make a bad model look good


def inspect(data: Dataset, default_reward: float) -> Inspection:
    if len(data) < FEWEST_ROWS:
        return Inspection([], False)
    by_age = np.argsort(data.provenance.time, kind="stable")
    rows = by_age[-MOST_ROWS:]
    # Not every nth row, which could fall in step with the places of slates.
    sample = by_age[np.sort(np.random.default_rng(0).choice(len(data), min(len(data), MOST_CONTEXTS), replace=False))]
    reward = data.reward[sample]
    binned = features.binned([log.context for log in data.logs(sample)], reward)
    grave = [
        *propensities.too_low(data, rows),
        *propensities.unexplored(data, rows),
        *rewards.stopped(data, rows, default_reward),
        *features.leaking(binned, reward),
    ]
    mild = [*propensities.too_high(data, rows), *propensities.not_logged(data, by_age), *features.drifted(binned)]
    return Inspection(grave + mild, bool(grave))

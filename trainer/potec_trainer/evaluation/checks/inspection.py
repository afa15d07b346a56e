"""Runs every check, and sorts the warnings by whether they are grave."""

from typing import NamedTuple

import numpy as np

from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation.checks import catalogue, features, filters, propensities, rewards

MAX_ROWS = 500_000
MAX_CONTEXTS = 8000
MIN_ROWS = 50


class Inspection(NamedTuple):
    warnings: list[str]  # the grave ones first
    grave_faults: list[str]  # a few words for each fault that can make a bad model look good


class _Check(NamedTuple):
    """The result of a check whose warnings may be grave."""

    fault: str
    warnings: list[str]
    grave: bool


def inspect(data: Dataset, default_reward: float) -> Inspection:
    if len(data) < MIN_ROWS:
        return Inspection([], [])
    by_age = np.argsort(data.provenance.time, kind="stable")
    rows = by_age[-MAX_ROWS:]
    # The sample is random, because every nth row could fall in step with the positions of slates.
    drawn = np.random.default_rng(0).choice(len(data), min(len(data), MAX_CONTEXTS), replace=False)
    sample = by_age[np.sort(drawn)]
    reward = data.reward[sample]
    binned = features.binned([log.context for log in data.logs(sample)], reward)
    mismatch = catalogue.mismatch(data)
    # Where two checks find the same fault, only the more specific one speaks.
    too_low = list(propensities.too_low(data, rows))
    too_many = [] if too_low else list(propensities.too_many_actions(data, rows))
    unexplored = list(propensities.unexplored(data, rows))
    too_high = [] if unexplored else list(propensities.too_high(data, rows))
    checks = [
        _Check(
            "the logs hardly meet the catalogue",
            [mismatch.warning] if mismatch else [],
            grave=mismatch is not None and mismatch.grave,
        ),
        _Check("the propensities are too low", too_low, grave=True),
        _Check("the propensities are too low", too_many, grave=not propensities.catalogue_seems_incomplete(data)),
        _Check("the logging policy did not explore", unexplored, grave=True),
        _Check("rewards have stopped arriving", list(rewards.stopped(data, rows, default_reward)), grave=True),
        _Check("a feature may leak the reward", list(features.leaking(binned, reward)), grave=True),
    ]
    grave = [check for check in checks if check.grave and check.warnings]
    warnings = [
        *(warning for check in grave for warning in check.warnings),
        *(warning for check in checks if not check.grave for warning in check.warnings),
        *rewards.outlying(data.reward),
        *too_high,
        *filters.contradicted(data, rows),
        *propensities.not_logged(data),
        *features.drifted(binned),
    ]
    return Inspection(warnings, [check.fault for check in grave])

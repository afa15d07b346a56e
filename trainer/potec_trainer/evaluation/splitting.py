"""Which rows judge a model: never one that trained it, nor one that shares a rare context with such a row."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec_trainer.data.dataset import Dataset, Indices

PARTS = 4  # a fold holds out one of so many parts
FITTED_ROWS = 60_000  # smaller logs get as many folds as fit into this
MAX_HELD_OUT = 200_000
MAX_SCORED = 30_000
MIN_JUDGES = 50
COMMON_ROWS, COMMON_SHARE = 100, 0.02
MAX_SPANS = 256


class Fold(NamedTuple):
    fitted: Indices
    held_out: Indices


def units(data: Dataset) -> Indices:
    """Labels the rows that stand or fall together: those of one context.

    A common context will come again, and holding all of it out would judge the model on a task that it never meets.
    There each request is a unit.
    """
    _, context, counts = np.unique(data.context_hash, return_inverse=True, return_counts=True)
    continues_slate = (np.diff(data.position) > 0) & (data.position[:-1] > 0) & (np.diff(context) == 0)
    request = np.concatenate([[0], np.cumsum(~continues_slate)])
    common = counts > min(COMMON_ROWS, COMMON_SHARE * len(data))
    return np.where(common[context], len(counts) + request, context)


def folds(unit: Indices, pool: Indices, rng: np.random.Generator) -> list[Fold]:
    """Each holds out whole units from the pool, and fits on every other row."""
    labels = rng.permutation(np.unique(unit[pool]))
    parts = np.array_split(labels, max(PARTS, len(pool) // MAX_HELD_OUT))
    count = min(max(FITTED_ROWS // len(unit), 1), PARTS)
    held = (np.isin(unit, part) for part in parts[:count] if len(part))
    return [Fold(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in held]


def spans(keys: Indices) -> list[list[int]]:
    """Ranges, ends included, that cover these sorted keys. Where that takes many, narrow gaps are covered too."""
    gaps = np.diff(keys)
    breaks = np.flatnonzero(gaps > 1)
    breaks = np.sort(breaks[np.argsort(-gaps[breaks], kind="stable")[: MAX_SPANS - 1]])
    return [[int(keys[start]), int(keys[end])] for start, end in zip([0, *(breaks + 1)], [*breaks, -1], strict=True)]


def outside(keys: Indices, covered: list[list[int]]) -> NDArray[np.bool_]:
    edges = np.array([(first, last + 1) for first, last in covered], np.int64).ravel()
    return np.asarray(np.searchsorted(edges, keys, side="right") % 2 == 0)


def apart(unit: Indices, unseen: NDArray[np.bool_]) -> Indices:
    """The unseen rows whose unit has no seen row."""
    return np.flatnonzero(~np.isin(unit, unit[~unseen]))


def judges(unit: Indices, unseen: NDArray[np.bool_]) -> Indices:
    """The rows that can judge a finished model. Where most contexts come back, those that did are the fair test."""
    strangers = apart(unit, unseen)
    return strangers if 2 * len(strangers) >= unseen.sum() else np.flatnonzero(unseen)


def thinned(data: Dataset, rows: Indices, most: int, rng: np.random.Generator) -> tuple[Indices, NDArray[np.float64]]:
    """About `most` of the rows, and how many each stands for. Rare rewards say most, so they are the last to go."""
    if len(rows) <= most:
        return rows, np.ones(len(rows))
    reward = data.reward[rows]
    usual = reward == np.median(reward)
    rare = len(rows) - int(usual.sum())
    of_rare = max(most / len(rows), min(1.0, most / 2 / max(rare, 1)))
    chance = np.where(usual, (most - of_rare * rare) / max(len(rows) - rare, 1), of_rare)
    kept = rng.random(len(rows)) < chance
    return rows[kept], 1 / chance[kept]

"""The first stage's logits and weights, for one request or for a row of each among many."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from potec.policy.action_index import ActionIndex, Rows
from potec.policy.runtime import Floats

Probabilities = NDArray[np.float64]
# Probabilities that are yet to be divided by their total, and that total.
Weights = tuple[Probabilities, float]
# The likeliest cluster, whose weight is 1; `first`; and `wide_first`.
FirstStage = tuple[int, Weights, Weights]

FLATTENING = 0.35  # exploration multiplies the first stage's logits by this

_FLATTENING = np.array(FLATTENING, np.float32)  # numpy would convert a Python float at every use
_FACTORS = np.array([1, FLATTENING], np.float32).reshape(2, 1, 1)
_ONES = np.ones(4096)  # BLAS would share a much longer product among threads, whose number changes the rounding


def cluster_logits(shelf: ActionIndex, learned: Floats, query: Floats, excluded: Rows) -> Floats:
    """A new array. It has minus infinity for a cluster that is empty, or whose leaders count and are all excluded."""
    led = shelf.leaders.logits(query, excluded) if shelf.runtime.model.manifest.sharpness else 0
    if len(shelf.stocked) == len(shelf.sizes):
        return learned + led
    logits = np.full(learned.shape, -np.inf, np.float32)
    logits.T[shelf.stocked] = (learned.take(shelf.stocked, -1) + led).T
    return logits


def first_stage(logits: Floats) -> FirstStage:
    """Overwrites the logits."""
    likeliest = int(logits.argmax())
    logits -= logits.item(likeliest)
    first = weights_of(logits)
    logits *= _FLATTENING
    return likeliest, first, weights_of(logits)


def first_stages(logits: Floats) -> Iterator[FirstStage]:
    """`first_stage` for each row, in as few numpy calls as one row takes."""
    weights = np.exp((logits - np.maximum.reduce(logits, 1, keepdims=True)) * _FACTORS).astype(float)
    totals = np.add.reduce(weights, 2).tolist()
    first, wide = zip(weights[0], totals[0], strict=True), zip(weights[1], totals[1], strict=True)
    return zip(logits.argmax(1).tolist(), first, wide, strict=True)


def weights_of(logits: Floats) -> Weights:
    """Rough weights, shared out in double precision. A short product with ones is quicker than a sum."""
    each = np.exp(logits).astype(float)
    return each, float(each.dot(_ONES[: len(each)]) if len(each) <= len(_ONES) else each.sum())

"""A softmax that is left unnormalised, since a decision reads only one or two of its probabilities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.policy.runtime import Floats

Probabilities = NDArray[np.float64]

# A short dot product with ones is quicker than a sum. BLAS would split a much longer one among threads, and the
# rounding would then depend on their number.
_ONES = np.ones(4096)


@dataclass(slots=True)  # quicker to make than a NamedTuple or a frozen dataclass
class Softmax:
    """Outcome i has the probability `weights[i] / total`."""

    weights: Probabilities
    total: float


def softmax(logits: Floats) -> Softmax:
    """The largest logit must be about 0. The total is in double precision, so the probabilities add up to 1."""
    weights = np.exp(logits).astype(float)
    total = weights.dot(_ONES[: len(weights)]) if len(weights) <= len(_ONES) else weights.sum()
    return Softmax(weights, float(total))


def sample(weights: Probabilities, rng: np.random.Generator) -> int:
    """Draws an index in proportion to its weight, by inverse transform sampling. A weight of 0 is never drawn."""
    cumulative = np.add.accumulate(weights)
    return int(cumulative.searchsorted((1 - rng.random()) * cumulative.item(-1)))

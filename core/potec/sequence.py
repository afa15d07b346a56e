"""What the events' model makes of a history: more columns for the query.

The vectors of the history's actions are pooled three times, with weights that fade at different speeds, so that the
last action, the last few and all of them each have a say. A linear map turns the three into a query. That joins the
long-term taste of FISM (Kabbur, Ning and Karypis, 2013) to a Markov chain, as Fossil does (He and McAuley, 2016).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.history import MAX_HISTORY

Floats = NDArray[np.float32]

DECAYS = (0.3, 0.8, 1.0)  # an action's weight against that of the next newer one; part of the model format


def _pooling_weights() -> Floats:
    steps_back = np.arange(MAX_HISTORY)
    is_filled = steps_back < np.arange(MAX_HISTORY + 1)[:, None, None]
    weights = is_filled * np.array(DECAYS)[:, None] ** steps_back
    # Dividing by the root of the sum, and not by the sum, lets a longer history speak with more confidence.
    pooling: Floats = (weights / np.sqrt(weights.sum(axis=2, keepdims=True).clip(min=1))).astype(np.float32)
    return pooling


POOLING = _pooling_weights()  # [the history's length, decays, MAX_HISTORY], the newest action first


@dataclass(frozen=True)
class SequenceModel:
    """An action's vector ends with its log popularity and its embedding. This gives the query's matching columns."""

    path: str  # of the context's field
    weights: Floats  # [decays * embedding, 1 + embedding]
    bias: Floats  # [1 + embedding]
    newcomer: Floats  # [1 + embedding]: the query for an empty history, which ranks by popularity

    ARRAYS = ("weights", "bias", "newcomer")

    def query(self, vectors: Floats, history: list[int]) -> Floats:
        """[1 + embedding]. `vectors` has a row for each action, and `history` comes from `read_history`."""
        if not history:
            return self.newcomer
        embeddings = vectors.take(history, axis=0)[:, 1 - len(self.bias) :]
        pooled = POOLING[len(history), :, : len(history)].dot(embeddings)
        query: Floats = pooled.ravel().dot(self.weights) + self.bias
        return query

    def queries(self, vectors: Floats, histories: NDArray[np.int32]) -> Floats:
        """`query` for many histories [rows, MAX_HISTORY], which are padded with -1. It may round differently."""
        embeddings = vectors[:, 1 - len(self.bias) :][histories]
        pooled = POOLING[(histories >= 0).sum(axis=1)] @ embeddings
        queries: Floats = pooled.reshape(len(histories), len(self.weights)) @ self.weights + self.bias
        queries[histories[:, 0] < 0] = self.newcomer
        return queries

"""A cluster's leaders are the few actions that often score best in it.

The first stage adds the best leader's score to a cluster's logit. That stands in for the cluster's best score, which
could only be had by scoring the whole catalogue.
"""

import numpy as np

from potec.policy.runtime import Floats, Indices


class Leaders:
    def __init__(self, indices: Indices, vectors: Floats, starts: Indices, weight: float) -> None:
        self.indices = indices  # [leaders]: where they are in the action index, in ascending order
        self._weight = weight
        self._starts = starts  # [non-empty clusters]: where each cluster's leaders begin
        # [dimension, leaders], because a product with short rows is several times slower.
        self._columns: Floats = np.multiply(vectors.T, weight, order="C")

    def logits(self, query: Floats, excluded: Indices, terms: Floats | None = None) -> Floats:
        """[..., non-empty clusters]: the weighted score of the best eligible leader, or minus infinity without one.

        `terms` [leaders] are added to the scores of a single query. A batch is multiplied row by row, since a
        matrix product's rounding may change with its height.
        """
        scores = query.dot(self._columns) if query.ndim == 1 else (query[:, None] @ self._columns)[:, 0]
        if terms is not None:
            scores += self._weight * terms
        if len(excluded):
            nearest = self.indices[:-1].searchsorted(excluded)
            excluded_leaders = nearest[self.indices[nearest] == excluded]
            scores.T[excluded_leaders] = -np.inf
        best: Floats = np.maximum.reduceat(scores, self._starts, -1)
        return best

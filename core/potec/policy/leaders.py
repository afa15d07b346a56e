"""The actions that speak for their clusters in the first stage."""

import numpy as np
from numpy.typing import NDArray

from potec.policy.runtime import Floats


class Leaders:
    def __init__(self, places: NDArray[np.int64], vectors: Floats, starts: NDArray[np.int64], sharpness: float) -> None:
        """`places` are sorted, and `starts` says where those of each cluster that has any begin."""
        self._places, self._starts = places, starts
        # A product with short rows is several times slower.
        self._columns: Floats = np.multiply(vectors.T, sharpness, order="C")

    def logits(self, query: Floats, excluded: NDArray[np.int64]) -> Floats:
        """The sharpness times each such cluster's best score; minus infinity where all its leaders are excluded.

        Many queries are multiplied one by one, since a matrix product's rounding may change with its height.
        """
        scores = query.dot(self._columns) if query.ndim == 1 else (query[:, None] @ self._columns)[:, 0]
        if len(excluded):
            found = self._places[:-1].searchsorted(excluded)
            scores.T[found[self._places[found] == excluded]] = -np.inf
        best: Floats = np.maximum.reduceat(scores, self._starts, -1)
        return best

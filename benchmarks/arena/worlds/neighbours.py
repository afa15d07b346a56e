"""A classifier for the logging policy of a `LabelledWorld` that has very many labels."""

import numpy as np
from scipy.sparse import csr_matrix

from potec_trainer.simulation.labelled import LabelScores
from potec_trainer.simulation.world import Floats, Indices

NEIGHBOURS = 10


def nearest_neighbours(x: csr_matrix, y: csr_matrix, train: Indices, seed: int) -> LabelScores:
    """Similar documents vote for their labels. Unlike a low-rank model, this reaches the rare ones."""

    def scores(documents: Indices) -> Floats:
        similarity = (x[documents] @ x[train].T).toarray()
        threshold = np.partition(similarity, -NEIGHBOURS, axis=1)[:, [-NEIGHBOURS]]
        similarity[similarity < threshold] = 0
        votes = (csr_matrix(similarity) @ y[train]).toarray()
        return np.sqrt(votes / votes.max(axis=1, keepdims=True).clip(1e-9), dtype=np.float32)

    return scores

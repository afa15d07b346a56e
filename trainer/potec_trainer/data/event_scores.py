"""What was learned from the events. `potec_trainer.next_action` fits it, and a `Dataset` carries it to the methods."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.findings import EventSummary
from potec.history import HistoryModel
from potec.sequence import SequenceModel

MAX_TABLE_CELLS = 4_000_000  # histories * actions, scored at once


@dataclass(frozen=True)
class EventScores:
    """An action's score is its vector times the history's query, plus its history term.

    Up to a constant for each history, that is the logarithm of its chance of being taken next.
    """

    vectors: NDArray[np.float32]  # [actions, 1 + embedding]: the log popularity, and then the embedding
    sequence: SequenceModel
    history: HistoryModel

    def queries(self, histories: NDArray[np.int32]) -> NDArray[np.float32]:
        """[histories, 1 + embedding], for histories that are padded with -1."""
        return self.sequence.queries(self.vectors, histories)

    def dense_scores(self, histories: NDArray[np.int32]) -> Iterator[NDArray[np.float32]]:
        """[actions] for each history: the dot products alone."""
        step = min(max(1, MAX_TABLE_CELLS // len(self.vectors)), 1024)
        for start in range(0, len(histories), step):
            yield from self.queries(histories[start : start + step]) @ self.vectors.T

    def scores(self, histories: NDArray[np.int32]) -> Iterator[NDArray[np.float32]]:
        """[actions] for each history."""
        for history, scores in zip(histories, self.dense_scores(histories), strict=True):
            rows, terms = self.history.scores(history[history >= 0].tolist())
            scores[rows] += terms
            yield scores


@dataclass(frozen=True)
class NextActionModel:
    scores: EventScores
    sample_histories: NDArray[np.int32]  # [histories, MAX_HISTORY], like those that requests will bring
    leaders: NDArray[np.int64]  # the served actions whose dot products are most often among the best
    summary: EventSummary
    served_share: float  # of the events, whose actions are in the catalogue

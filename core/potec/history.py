"""What a person's history adds to an action's score: item-based nearest neighbours, and a term for repeats.

A history is a list of action ids in the context. "People who took this went on to take that" and "people buy the same
thing again" are no dot products of short vectors, so they are scored beside `query . vector`. Only the history's own
actions and their stored neighbours get a term, so the cost does not grow with the catalogue.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import Encoder
from potec.features.values import as_category
from potec.records import HISTORY_FIELD, Json

Floats = NDArray[np.float32]
Indices = NDArray[np.int64]

# These are part of the model format, since replay must give the propensities that were logged.
MAX_HISTORY = 32  # The newest so many actions count.
RECENCY = (0.8 ** np.arange(MAX_HISTORY)).astype(np.float32)  # the weight of each, the newest first
FEATURES = 11
RECENT_NEIGHBOUR_FEATURE = 3  # the column of `history_features` for being similar to the newest actions


def history_in(context: Json, path: str, encoder: Encoder) -> Any:
    """The field's value. Where the context lacks it, the history that a subject brought stands in."""
    value = encoder.leaf(context, path)
    return context.get(HISTORY_FIELD) if value is None else value


def read_history(value: Any, row_of: Callable[[str], int]) -> list[int]:
    """The rows of a field's known actions, the newest first. The field lists them oldest first, or holds just one."""
    members = value[-MAX_HISTORY:] if type(value) is list else [value]
    rows = [row_of(as_category(member)) for member in reversed(members) if member is not None]
    return [row for row in rows if row >= 0]


class HistorySums(NamedTuple):
    """How some actions relate to a history. Each array is [actions]."""

    similarity: NDArray[np.floating[Any]]  # the mean, over the history, of its similarity to the action
    recent_similarity: NDArray[np.floating[Any]]  # the same mean, weighted by RECENCY
    repeats: NDArray[np.floating[Any]]  # how often the action itself is in the history
    recency: NDArray[np.floating[Any]]  # the sum of RECENCY over those times


def history_features(sums: HistorySums, statistics: Floats) -> Floats:
    """[actions, FEATURES], for actions with these sums and these `HistoryModel.statistics` [actions, 2].

    An action that would be a repeat has other columns than one that would be new, so each kind gets its own weights.
    """
    is_repeat = sums.repeats > 0
    is_neighbour = ~is_repeat & (sums.similarity > 0)
    log_popularity, log_repeat_ratio = statistics.T
    shared = np.array(
        [np.ones(len(is_repeat)), log_popularity, np.log1p(sums.similarity), np.log1p(sums.recent_similarity)]
    )
    of_repeats = np.array([np.log(np.maximum(sums.repeats, 1)), sums.recency, log_repeat_ratio])
    return np.concatenate([shared * is_neighbour, shared * is_repeat, of_repeats * is_repeat], dtype=np.float32).T


@dataclass(frozen=True)
class HistoryModel:
    """Row i has the neighbours `neighbours[starts[i] : starts[i + 1]]`, as in a compressed sparse row matrix."""

    path: str  # of the context's field
    weights: Floats  # [FEATURES]
    starts: Indices  # [actions + 1]
    neighbours: NDArray[np.int32]  # [entries]: rows of the model
    similarities: Floats  # [entries]
    # [actions, 2]: the logarithms of how many people took it, and of how much more than others it was taken again.
    statistics: Floats

    ARRAYS = ("weights", "starts", "neighbours", "similarities", "statistics")

    def scores(self, history: list[int]) -> tuple[Indices, Floats]:
        """The rows that get a term, in ascending order, and their terms. `history` comes from `read_history`."""
        if not history:
            return np.zeros(0, np.int64), np.zeros(0, np.float32)
        rows, sums = self.sums(history)
        # A sum along the columns rounds alike whatever the number of rows, which a matrix product need not.
        return rows, (history_features(sums, self.statistics[rows]) * self.weights).sum(axis=1)

    def features(self, history: list[int], actions: Indices) -> Floats:
        """[actions, FEATURES], whose product with the weights is each one's term. The history must not be empty."""
        rows, sums = self.sums(history)
        nearest = rows.searchsorted(actions).clip(max=len(rows) - 1)
        is_related = rows[nearest] == actions
        return history_features(HistorySums(*(each[nearest] * is_related for each in sums)), self.statistics[actions])

    def sums(self, history: list[int]) -> tuple[Indices, HistorySums]:
        """The history's own rows and their neighbours, in ascending order, and how each relates to the history."""
        own = np.array(history)
        recency = RECENCY[: len(own)]
        starts = self.starts[own]
        lengths = self.starts[own + 1] - starts
        entries = (starts - lengths.cumsum() + lengths).repeat(lengths) + np.arange(lengths.sum())
        similarities = self.similarities[entries]

        rows, index = np.unique(np.concatenate([own, self.neighbours[entries]]), return_inverse=True)
        own_index, neighbour_index = index[: len(own)], index[len(own) :]
        return rows, HistorySums(
            np.bincount(neighbour_index, similarities, len(rows)) / len(own),
            np.bincount(neighbour_index, similarities * recency.repeat(lengths), len(rows)) / recency.sum(),
            np.bincount(own_index, minlength=len(rows)).astype(np.float64),
            np.bincount(own_index, recency, len(rows)).astype(np.float64),
        )

"""Learns what goes together from the logged histories themselves: item-based collaborative filtering.

It needs no reward. The rewards then say how far to trust it, by a regression on `history_features`.

One person's later histories hold what they went on to take. So a row's features are cross-fitted: they come from the
counts of other people, or the regression would trust them far too much.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from torch import Tensor

from potec.history import FEATURES, MAX_HISTORY, RECENCY, HistoryModel, HistorySums, history_features
from potec_trainer.configs.default import HistoryConfig
from potec_trainer.data.dataset import Histories, Indices
from potec_trainer.data.sampling import chunks, subsample
from potec_trainer.next_action.neighbours import history_model, nearest
from potec_trainer.reward_models.retrieval import successful_rows
from potec_trainer.reward_models.training_set import TrainingSet


class _Pairs(NamedTuple):
    """A person took `later` soon after `earlier`. Each array is [pairs], and no triple occurs twice."""

    person: Indices
    earlier: Indices
    later: Indices


@dataclass(frozen=True)
class CrossFittedHistory:
    model: HistoryModel  # from all the people; this one is served
    fold_models: list[HistoryModel]  # each without the people of one fold
    fold: Indices  # for every row of the data

    @classmethod
    def of(cls, training: TrainingSet, histories: Histories, rows: Indices) -> "CrossFittedHistory":
        """The neighbours and the statistics. The weights are all 0 so far."""
        config = training.config.history
        actions = len(training.data.actions.ids)
        fold = (training.data.person % np.uint64(config.folds)).astype(np.int64)
        pairs, a_row_of_person = _distinct_pairs(training, histories, rows)
        pair_fold = fold[a_row_of_person[pairs.person]]
        fold_models = [
            _count(histories.path, _Pairs(*(column[pair_fold != left_out] for column in pairs)), actions, config)
            for left_out in range(config.folds)
        ]
        return cls(_count(histories.path, pairs, actions, config), fold_models, fold)

    def with_weights(self, weights: NDArray[np.float32]) -> "CrossFittedHistory":
        fold_models = [replace(model, weights=weights) for model in self.fold_models]
        return CrossFittedHistory(replace(self.model, weights=weights), fold_models, self.fold)

    def logged_features(self, histories: Histories, action: NDArray[np.int32], rows: Indices) -> Tensor:
        """[rows, FEATURES]: what `HistoryModel.scores` would work out for each row's logged action."""
        features = np.zeros((len(rows), FEATURES), np.float32)
        for fold, model in enumerate(self.fold_models):
            in_fold = np.flatnonzero(self.fold[rows] == fold)
            features[in_fold] = logged_history_features(model, histories, action, rows[in_fold])
        return torch.as_tensor(features)


def logged_history_features(
    model: HistoryModel, histories: Histories, action: NDArray[np.int32], rows: Indices
) -> NDArray[np.float32]:
    """[rows, FEATURES], by one model."""
    size = len(model.statistics)
    table = csr_array((model.similarities, model.neighbours, model.starts), (size, size))
    features = []
    for part in chunks(rows):
        sums = _logged_sums(table, histories.actions[part], action[part])
        features.append(history_features(sums, model.statistics[action[part]]))
    return np.concatenate(features)


def _logged_sums(table: csr_array, histories: NDArray[np.int32], action: NDArray[np.int32]) -> HistorySums:
    is_filled = histories >= 0
    row, _ = np.nonzero(is_filled)
    similarities = np.zeros(histories.shape, np.float32)
    if len(row):
        similarities[is_filled] = table[histories[is_filled], action[row]]
    is_repeat = histories == action[:, None]
    return HistorySums(
        similarity=similarities.sum(axis=1) / is_filled.sum(axis=1).clip(1),
        recent_similarity=similarities @ RECENCY / (is_filled @ RECENCY).clip(1),
        repeats=is_repeat.sum(axis=1),
        recency=is_repeat @ RECENCY,
    )


def _distinct_pairs(training: TrainingSet, histories: Histories, rows: Indices) -> tuple[_Pairs, Indices]:
    """The pairs within each history, and from a history to the action that then succeeded; and a row of each person."""
    data = training.data
    actions = len(data.actions.ids)
    # A triple is packed into one integer, which limits the number of people in a vast catalogue.
    max_rows = min(training.config.history.max_histories, 2**62 // actions**2)
    distinct = subsample(rows[np.unique(data.context_hash[rows], return_index=True)[1]], max_rows)
    successes = subsample(successful_rows(training, rows), max_rows)
    used = np.concatenate([distinct, successes])
    _, first, person = np.unique(data.person[used], return_index=True, return_inverse=True)

    def packed(people: Indices, earlier: NDArray[np.int32], later: NDArray[np.int32]) -> Indices:
        triples = (people[:, None] * actions + earlier) * actions + later
        return _distinct(triples[earlier >= 0].astype(np.int64, copy=False))

    taken = histories.actions[distinct]
    found = [packed(person[: len(distinct)], taken[:, gap:], taken[:, :-gap]) for gap in range(1, MAX_HISTORY)]
    found.append(packed(person[len(distinct) :], histories.actions[successes], data.action[successes, None]))
    person_and_earlier, later = np.divmod(_distinct(np.concatenate(found)), actions)
    return _Pairs(*np.divmod(person_and_earlier, actions), later), used[first]


def _distinct(values: Indices) -> Indices:
    """np.unique hashes integers, which takes several times as long as this on millions of them."""
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _count(path: str, pairs: _Pairs, actions: int, config: HistoryConfig) -> HistoryModel:
    person_and_action = np.concatenate([pairs.person * actions + pairs.earlier, pairs.person * actions + pairs.later])
    popularity = np.bincount(_distinct(person_and_action) % actions, minlength=actions)
    is_repeat = pairs.earlier == pairs.later
    repeaters = np.bincount(pairs.earlier[is_repeat], minlength=actions)
    expected_repeaters = popularity * repeaters.sum() / max(popularity.sum(), 1)
    repeat_ratio = (repeaters + config.prior_people) / (expected_repeaters + config.prior_people)

    cells = pairs.earlier[~is_repeat], pairs.later[~is_repeat]
    forward = coo_array((np.ones(len(cells[0]), np.float32), cells), (actions, actions)).tocsr()
    table = nearest((forward + config.backward_weight * forward.T).tocsr(), 0, popularity, config)
    return history_model(path, table, popularity, repeat_ratio, config)

"""The usual recommender of two steps: collaborative filtering draws up a shortlist, and LightGBM orders it."""

from collections.abc import Iterator

import numpy as np

from benchmarks.arena.peers.recommenders import Histories, asymmetric_cosine, ease_weights
from benchmarks.arena.worlds.baskets import HISTORY_LENGTH, column_sums, indicators

SHORTLIST = 100
MAX_ROWS_A_FOLD = 20_000
BATCH_SIZE = 500  # histories whose features are held at once
DECAY = 0.8


class PairFeatures:
    """Describes each pair of a history and an action, by what the given people's sequences say of it."""

    def __init__(self, data: Histories, sequences: list[list[int]]) -> None:
        self._data = data
        interactions = indicators(sequences, len(data.ids))
        # Neighbours are counted within overlapping windows, so that they are actions taken at about the same time.
        windows = [
            sequence[start : start + HISTORY_LENGTH]
            for sequence in sequences
            for start in range(0, len(sequence), HISTORY_LENGTH // 2)
        ]
        self._similarity = asymmetric_cosine(indicators(windows, len(data.ids)), power=0.25)
        self._ease_weights = ease_weights(interactions, penalty=3000)
        self._popularity = column_sums(interactions) / len(sequences)

    def describe(self, histories: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
        """The features [histories, actions, 6], and the score that draws up the shortlist [histories, actions]."""
        whole = self._data.decayed(histories, 1.0)
        recent = self._data.decayed(histories, DECAY)
        knn, recent_knn, ease, recent_ease = (
            weights @ table / np.asarray(weights.sum(axis=1))
            for table in (self._similarity, self._ease_weights)
            for weights in (whole, recent)
        )
        recency = recent.toarray()
        popularity = np.broadcast_to(self._popularity, recency.shape)
        features = np.stack([knn, recent_knn, ease, recent_ease, recency, popularity], axis=2)
        return features, recent_knn + recent_ease + recency


def reranker(data: Histories) -> Iterator[list[str]]:
    """Boosted trees that have learned from the logged clicks choose among each context's shortlist."""
    import lightgbm as lgb

    x, clicked = _training_set(data)
    shortlists, x_test = _shortlists(data)
    settings = {"objective": "binary", "learning_rate": 0.05, "min_data_in_leaf": 100, "verbose": -1}
    for leaves in (4, 16):
        model = lgb.train(settings | {"num_leaves": leaves}, lgb.Dataset(x, clicked), 150)
        scores = model.predict(x_test).reshape(shortlists.shape)
        chosen = shortlists[np.arange(len(shortlists)), scores.argmax(axis=1)]
        yield data.ids[chosen].tolist()


def _training_set(data: Histories) -> tuple[np.ndarray, np.ndarray]:
    """The logged actions' features and rewards. A row's features come from the other fold, so that none leaks."""
    # One person's histories overlap. They mostly share their rarest action, which therefore picks the fold.
    rarest = [min(history, key=lambda action: (data.popularity[action], action)) for history in data.histories]
    fold_of_row = np.array(rarest) % 2
    x, clicked = [], []
    for fold in (0, 1):
        others = {tuple(data.histories[row]): data.histories[row] for row in np.flatnonzero(fold_of_row != fold)}
        pairs = PairFeatures(data, list(others.values()))
        fold_rows = np.flatnonzero(fold_of_row == fold)[:MAX_ROWS_A_FOLD]
        for start in range(0, len(fold_rows), BATCH_SIZE):
            rows = fold_rows[start : start + BATCH_SIZE]
            features, _ = pairs.describe([data.histories[row] for row in rows])
            x.append(features[np.arange(len(rows)), data.action[rows]])
            clicked.append(data.reward[rows])
    return np.concatenate(x), np.concatenate(clicked)


def _shortlists(data: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Each test context's shortlist [contexts, SHORTLIST], and its features [contexts * SHORTLIST, 6]."""
    pairs = PairFeatures(data, data.sequences)
    shortlists, x = [], []
    for start in range(0, len(data.test_histories), BATCH_SIZE):
        rows = slice(start, start + BATCH_SIZE)
        features, scores = pairs.describe(data.test_histories[rows])
        scores[data.is_excluded[rows]] = -np.inf
        shortlist = np.argpartition(-scores, SHORTLIST, axis=1)[:, :SHORTLIST]
        shortlists.append(shortlist)
        x.extend(np.take_along_axis(features, shortlist[:, :, None], axis=1))
    return np.concatenate(shortlists), np.concatenate(x)

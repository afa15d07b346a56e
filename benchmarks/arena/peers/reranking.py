"""The usual recommender of two steps: collaborative filtering draws up a shortlist, and LightGBM orders it."""

from collections.abc import Iterator

import numpy as np

from benchmarks.arena.peers.recommenders import Histories, asymmetric_cosine, ease_weights
from benchmarks.arena.worlds.baskets import HISTORY_LENGTH, column_sums, indicators

SHORTLIST = 100
MAX_ROWS_A_FOLD = 20_000
BATCH_SIZE = 500  # histories whose features are held at once
DECAY = 0.8
EVENT_BATCHES_A_FOLD = 8
HORIZON = 20  # With events alone, so many of a person's next actions count as clicks.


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
        self._ease_weights = ease_weights(interactions, penalty=3000 if data.logs else 300)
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
    """Boosted trees that have learned from the clicks, or from people's next events, choose in each shortlist."""
    import lightgbm as lgb

    x, clicked = _training_set_of_logs(data) if data.logs else _training_set_of_events(data)
    shortlists, x_test = _shortlists(data)
    settings = {"objective": "binary", "learning_rate": 0.05, "min_data_in_leaf": 100, "verbose": -1}
    for leaves in (4, 16):
        model = lgb.train(settings | {"num_leaves": leaves}, lgb.Dataset(x, clicked), 150)
        scores = model.predict(x_test).reshape(shortlists.shape)
        chosen = shortlists[np.arange(len(shortlists)), scores.argmax(axis=1)]
        yield data.ids[chosen].tolist()


def _training_set_of_logs(data: Histories) -> tuple[np.ndarray, np.ndarray]:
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


def _training_set_of_events(data: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Cuts people's sequences at random, and asks of each action on the shortlist whether it came soon after."""
    rng = np.random.default_rng(0)
    x, came_next = [], []
    for fold in (0, 1):
        pairs = PairFeatures(data, data.sequences[1 - fold :: 2])
        long_enough = [sequence for sequence in data.sequences[fold::2] if len(sequence) > 2]
        for _ in range(EVENT_BATCHES_A_FOLD):
            histories, futures = [], []
            for person in rng.integers(len(long_enough), size=BATCH_SIZE):
                sequence = long_enough[person]
                cut = rng.integers(1, len(sequence))
                histories.append(sequence[:cut][-HISTORY_LENGTH:])
                futures.append(sequence[cut : cut + HORIZON])
            in_history = indicators(histories, len(data.ids)).toarray() > 0
            is_excluded = in_history & data.is_excluded.any()  # as the test contexts exclude their histories, or not
            shortlist, features = _shortlist(pairs, histories, is_excluded)
            x.append(features)
            came_next.append(np.take_along_axis(indicators(futures, len(data.ids)).toarray(), shortlist, axis=1))
    return np.concatenate(x), np.concatenate(came_next).ravel()


def _shortlist(
    pairs: PairFeatures, histories: list[list[int]], is_excluded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each history's shortlist [histories, SHORTLIST], and its features [histories * SHORTLIST, 6]."""
    features, scores = pairs.describe(histories)
    scores[is_excluded] = -np.inf
    shortlist = np.argpartition(-scores, SHORTLIST, axis=1)[:, :SHORTLIST]
    return shortlist, np.concatenate(np.take_along_axis(features, shortlist[:, :, None], axis=1))


def _shortlists(data: Histories) -> tuple[np.ndarray, np.ndarray]:
    """`_shortlist` for all the test contexts."""
    pairs = PairFeatures(data, data.sequences)
    shortlists, x = [], []
    for start in range(0, len(data.test_histories), BATCH_SIZE):
        rows = slice(start, start + BATCH_SIZE)
        shortlist, features = _shortlist(pairs, data.test_histories[rows], data.is_excluded[rows])
        shortlists.append(shortlist)
        x.append(features)
    return np.concatenate(shortlists), np.concatenate(x)

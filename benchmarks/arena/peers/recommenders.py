"""Peers for people's histories: collaborative filtering. One needs implicit."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

from benchmarks.arena.peers.logged import LoggedData
from benchmarks.arena.worlds.baskets import column_sums, indicators

DECAYS = (1.0, 0.85, 0.6)  # the weight of an action in a history, against that of the next
SHRINKAGE = 10  # added to each action's count, so that a rare action does not seem similar by chance


class Histories(LoggedData):
    """`sequences` has each person's actions.

    Events name their people, but the logs do not. There each distinct history, with the actions clicked after it,
    stands for one person.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.histories = [self._indices(context["history"]) for context in self.logged_contexts]
        self.test_histories = [self._indices(context["history"]) for context in self.test_contexts]
        exclusions = [self._indices(request.get("exclude", [])) for request in self.requests]
        self.is_excluded = indicators(exclusions, len(self.ids)).toarray() > 0  # [test contexts, actions]

        taken: dict[tuple[int, ...] | str, list[int]] = defaultdict(list)
        for history, action, reward in zip(self.histories, self.action, self.reward, strict=True):
            taken[tuple(history)] += [*history, action] if reward else history
        for event in self.events:
            taken[event["subject"]].append(self.index_of[event["action"]])
        self.sequences = list(taken.values())
        self.interactions = indicators(self.sequences, len(self.ids))  # [people, actions]
        self.popularity = column_sums(self.interactions)

    def decayed(self, histories: list[list[int]], decay: float) -> sparse.csr_matrix:
        """[histories, actions]: 1 for the newest action, `decay` for the one before it, and so on."""
        steps_back = np.concatenate([np.arange(len(history))[::-1] for history in histories])
        weights = (decay**steps_back).astype(np.float32)
        starts = np.cumsum([0, *map(len, histories)])
        return sparse.csr_matrix((weights, np.concatenate(histories), starts), (len(histories), len(self.ids)))

    def best_actions(self, scores: np.ndarray) -> list[str]:
        return super().best_actions(np.where(self.is_excluded, -np.inf, scores))

    def _indices(self, actions: list[str]) -> list[int]:
        return [self.index_of[action] for action in actions]


def best_sellers(data: Histories) -> Iterator[list[str]]:
    """The most popular action of all, or the most popular in the person's own history."""
    in_history = indicators(data.test_histories, len(data.ids)).toarray() > 0
    for boost in (0, 1000):
        yield data.best_actions(data.popularity * (1 + boost * in_history))


def item_knn(data: Histories) -> Iterator[list[str]]:
    """The actions that are most similar to those in the history."""
    for power in (0.0, 0.25, 0.5):
        similarity = asymmetric_cosine(data.interactions, power)
        for decay in DECAYS:
            yield data.best_actions(data.decayed(data.test_histories, decay) @ similarity)


def ease(data: Histories) -> Iterator[list[str]]:
    """EASE (Steck, 2019): a ridge regression of each action on all the others."""
    for penalty in (300, 3000, 20_000):
        weights = ease_weights(data.interactions, penalty)
        for decay in DECAYS:
            yield data.best_actions(data.decayed(data.test_histories, decay) @ weights)


def als(data: Histories) -> Iterator[list[str]]:
    """The `implicit` library's alternating least squares, with each new person folded in from their history."""
    from implicit.als import AlternatingLeastSquares

    people = np.arange(len(data.test_histories))
    for factors in (16, 64):
        model = AlternatingLeastSquares(factors, regularization=30, alpha=4, iterations=8, random_state=0)
        model.fit(data.interactions, show_progress=False)
        for decay in DECAYS:
            person_factors = model.recalculate_user(people, data.decayed(data.test_histories, decay))
            yield data.best_actions(person_factors @ model.item_factors.T)


def asymmetric_cosine(interactions: sparse.csr_matrix, power: float) -> np.ndarray:
    """[actions, actions]. A power of 0.5 gives the cosine, and a lower one favours popular actions."""
    counts = column_sums(interactions) + SHRINKAGE
    cooccurrences = (interactions.T @ interactions).toarray()
    return (cooccurrences / np.outer(counts ** (1 - power), counts**power)).astype(np.float32)


def ease_weights(interactions: sparse.csr_matrix, penalty: float) -> np.ndarray:
    """[actions, actions]: the closed-form solution, in which no action predicts itself."""
    gram = (interactions.T @ interactions).toarray()
    gram[np.diag_indices_from(gram)] += penalty
    inverse = linalg.inv(gram, overwrite_a=True, check_finite=False)
    weights = inverse / -np.diag(inverse)
    np.fill_diagonal(weights, 0)
    return weights

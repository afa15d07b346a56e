"""Real people's sequences of purchases or ratings as logged bandit feedback.

A context holds the last actions that a person took. They click, most times, on an action that they really took next.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.arena.data import People
from potec.records import Event
from potec_trainer.simulation.world import Batch, Floats, GroundTruth, Indices, World, clicks

HISTORY_LENGTH = 20
WANTED_CLICK_RATE = 0.6
UNWANTED_CLICK_RATE = 0.002
FIRST_EVENT_TIME = 1_700_000_000
DAY = 86_400


class Visit(NamedTuple):
    person: int
    past_baskets: int  # how many of the person's baskets come before it


class BasketWorld(World):
    """A person wants whatever their next `horizon` baskets hold. Without `repeats`, their history is not eligible.

    The logging policy mixes item neighbours ("people who took this also took"), best-sellers and uniform choice. It has
    learned from a tenth of the people. The ground truth is drawn from another fifth, and the logs from the rest.
    """

    batch_size = 1000

    def __init__(self, seed: int, people: People, *, horizon: int, repeats: bool) -> None:
        self.rng = np.random.default_rng(seed)
        self.catalogue, self._baskets, self._profiles = people
        self._horizon = horizon
        self._repeats = repeats

        count = len(self._baskets)
        ends = [count // 10, 3 * count // 10]
        train, self._test_people, self._logged_people = np.split(self.rng.permutation(count), ends)
        taken = indicators([_joined(self._baskets[person]) for person in train], len(self.catalogue))
        self._sales = column_sums(taken)
        # This is the cosine similarity, shrunk for the actions that few people took.
        scaled = taken @ sparse.diags(1 / np.sqrt(self._sales + 5))
        self._similarity = (scaled.T @ scaled).tocsr()

    def draw(self, count: int) -> Batch:
        return self._batch(self._draw_visits(self._logged_people, count))

    def ground_truth(self, count: int) -> GroundTruth:
        contexts, click_rates, policy = self._batch(self._draw_visits(self._test_people, count))
        logging_value = (click_rates * policy).sum(axis=1).mean()
        return GroundTruth(contexts, click_rates, float(logging_value))

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return clicks(means, self.rng)

    def events(self) -> list[Event]:
        """All that the people of the logs took. The data has only an order, so each basket gets a day of its own."""
        return [
            Event(f"person-{person}", self.catalogue[action].action, time=FIRST_EVENT_TIME + DAY * day + second)
            for person in self._logged_people
            for day, basket in enumerate(self._baskets[person])
            for second, action in enumerate(basket)
        ]

    def split_off_events(self, share: float) -> list[Event]:
        """The events of this share of the logs' people, who then no longer visit."""
        with_events, visitors = np.split(self._logged_people, [round(share * len(self._logged_people))])
        self._logged_people = with_events
        events = self.events()
        self._logged_people = visitors
        return events

    def _draw_visits(self, people: Indices, count: int) -> list[Visit]:
        returning = [person for person in people if len(self._baskets[person]) > 1]
        # The square root keeps the few busiest people from making most of the visits.
        activity = np.sqrt([len(self._baskets[person]) - 1 for person in returning])
        visitors = self.rng.choice(returning, count, p=activity / activity.sum())
        return [Visit(person, self.rng.integers(1, len(self._baskets[person]))) for person in visitors]

    def _batch(self, visits: list[Visit]) -> Batch:
        contexts, histories, futures = [], [], []
        for person, past_baskets in visits:
            baskets = self._baskets[person]
            history = _joined(baskets[:past_baskets])[-HISTORY_LENGTH:]
            ids = [self.catalogue[action].action for action in history]
            contexts.append(self._profiles[person] | {"history": ids})
            histories.append(history)
            futures.append(_joined(baskets[past_baskets : past_baskets + self._horizon]))

        in_history = indicators(histories, len(self.catalogue))
        is_eligible = np.ones(in_history.shape, np.float32) if self._repeats else 1 - in_history.toarray()
        is_wanted = indicators(futures, len(self.catalogue)).toarray() > 0
        click_rates = is_eligible * np.where(is_wanted, WANTED_CLICK_RATE, UNWANTED_CLICK_RATE)
        return Batch(contexts, click_rates, self._logging_policy(in_history, is_eligible))

    def _logging_policy(self, in_history: sparse.csr_matrix, is_eligible: Floats) -> Floats:
        similarity = (in_history @ self._similarity).toarray()
        # The small constant gives uniform choice to a history that has no neighbours.
        neighbours = _normalised(is_eligible * (similarity**3 + 1e-12))
        best_sellers = _normalised(is_eligible * self._sales**2)
        return 0.6 * neighbours + 0.3 * best_sellers + 0.1 * _normalised(is_eligible)


def indicators(lists: Sequence[Sequence[int]], actions: int) -> sparse.csr_matrix:
    """[lists, actions]: 1 where the list holds the action, however often."""
    distinct = [sorted(set(members)) for members in lists]
    starts = np.cumsum([0, *map(len, distinct)])
    ones = np.ones(starts[-1], np.float32)
    return sparse.csr_matrix((ones, _joined(distinct), starts), (len(lists), actions))


def column_sums(matrix: sparse.csr_matrix) -> Floats:
    return np.asarray(matrix.sum(axis=0)).ravel()


def _joined(lists: list[list[int]]) -> list[int]:
    return list(chain.from_iterable(lists))


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=1, keepdims=True, dtype=np.float64)

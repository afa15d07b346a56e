"""Peers for the news, where the best action changes with time. One needs lightgbm."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks.arena.peers.logged import LoggedData
from benchmarks.arena.worlds.news import SECONDS_A_DAY, TOPICS
from potec.records import Json

PRIOR_CLICKS = 6  # draws an article's own record towards what its features predict


class Timeline(LoggedData):
    """Times are in days. A reader is a row of two numbers: their region, and the topic that they follow."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        articles = [action["features"] for action in self.catalogue]
        self.topic = np.array([_number(article["topic"]) for article in articles])
        self.published = np.array([_days(article["published"]) for article in articles])
        self.time = np.array([_days(log["time"]) for log in self.logs])
        self.now = _days(self.requests[0]["time"])
        self.readers = _readers(self.logged_contexts)
        self.test_readers = _readers(self.test_contexts)

    def recency_weights(self, half_life: float) -> np.ndarray:
        return 0.5 ** ((self.now - self.time) / half_life)

    def sum_by_article(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.action, values, len(self.ids))


def trending(data: Timeline) -> Iterator[list[str]]:
    """The one article with the best recent click rate."""
    for half_life in (0.25, 1, 3):
        weights = data.recency_weights(half_life)
        clicks = data.sum_by_article(weights * data.reward)
        views = data.sum_by_article(weights)
        for prior_views in (10, 50):
            click_rates = (clicks + prior_views * data.reward.mean()) / (views + prior_views)
            yield data.best_actions(click_rates[None]) * len(data.test_readers)


def lightgbm(data: Timeline) -> Iterator[list[str]]:
    """Boosted trees on the features that an engineer would write, with newer rows weighing more."""
    import lightgbm as lgb

    settings = {"objective": "binary", "num_leaves": 8, "learning_rate": 0.07, "verbose": -1}
    x = _features(data, data.readers, data.action, data.time)
    articles = np.arange(len(data.ids))
    # There are few distinct readers, so each is scored once.
    readers, reader_of_context = np.unique(data.test_readers, axis=0, return_inverse=True)
    for half_life in (5, 15, 1000):
        dataset = lgb.Dataset(x, data.reward, weight=data.recency_weights(half_life), categorical_feature=[0, 1])
        model = lgb.train(settings, dataset, 120)

        # The trees do not know an article's quality. It shows in how far its clicks exceed their prediction.
        clicks = data.sum_by_article(data.reward)
        predicted_clicks = data.sum_by_article(model.predict(x))
        quality = (clicks + PRIOR_CLICKS) / (predicted_clicks + PRIOR_CLICKS)

        scores = []
        for reader in readers:
            repeated = np.tile(reader, (len(articles), 1))
            scores.append(quality * model.predict(_features(data, repeated, articles, data.now)))
        yield data.best_actions(np.array(scores)[reader_of_context.ravel()])


def _features(data: Timeline, readers: np.ndarray, articles: np.ndarray, time: np.ndarray | float) -> np.ndarray:
    """[rows, 4], of which the first two columns are categories."""
    region, followed_topic = readers.T
    topic = data.topic[articles]
    region_and_topic = region * TOPICS + topic
    age = time - data.published[articles]
    return np.column_stack([region_and_topic, topic, followed_topic == topic, age])


def _readers(contexts: list[Json]) -> np.ndarray:
    return np.array([[_number(context["region"]), _number(context["follows"])] for context in contexts])


def _number(name: str) -> int:
    """3 for "topic-3"."""
    return int(name.rpartition("-")[2])


def _days(time: str) -> float:
    return datetime.fromisoformat(time).timestamp() / SECONDS_A_DAY

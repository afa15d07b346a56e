"""A world that changes: articles go stale within days, and readers' tastes wander."""

import numpy as np

from benchmarks.arena.files import iso_time
from potec.records import Action, Log
from potec_trainer.simulation.world import Batch, Floats, Indices, World, clicks, sigmoid, softmax

DAYS = 30
TOPICS = 12
REGIONS = 8
HALF_LIFE_DAYS = 1.5  # of an article's appeal
EPSILON = 0.1  # the share of the logging policy's choices that are uniform over the published articles
START = 1_780_000_000  # day 0, in seconds since 1970
SECONDS_A_DAY = 86_400


class News(World):
    """A news site on `day`. No article ever leaves the catalogue, so nearly all of them are stale.

    The logging policy favours recent articles and prominent ones, and knows nothing of the reader.
    """

    def __init__(self, seed: int, articles: int = 1500) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.day = 0.0
        self._published = np.sort(rng.uniform(-3, DAYS, articles))
        self._topic = rng.integers(TOPICS, size=articles)
        self._quality = 0.5 * rng.normal(size=articles)
        self._prominence = rng.normal(size=articles)
        first_taste = 0.5 * rng.normal(size=(REGIONS, TOPICS))
        random_walk = rng.normal(size=(DAYS + 1, REGIONS, TOPICS)).cumsum(axis=0)
        self._taste = first_taste + 0.12 * random_walk  # [days, regions, topics]
        self.catalogue = [
            Action(f"article-{article}", {"topic": f"topic-{topic}", "published": iso_time(_seconds(day))})
            for article, (topic, day) in enumerate(zip(self._topic, self._published, strict=True))
        ]

    @property
    def time(self) -> int:
        """`day`, in seconds since 1970."""
        return _seconds(self.day)

    def month_of_logs(self, rows_an_hour: int) -> list[Log]:
        """Leaves the world at the month's end, where a policy is then scored."""
        logs = []
        for day in np.arange(0, DAYS, 1 / 24):
            self.day = day
            for log in self.stream_logs(rows_an_hour):
                log.time = self.time
                logs.append(log)
        self.day = DAYS
        return logs

    def draw(self, count: int) -> Batch:
        regions = self.rng.integers(REGIONS, size=count)
        followed = self.rng.integers(TOPICS, size=count)
        contexts = [
            {"region": f"region-{region}", "follows": f"topic-{topic}"}
            for region, topic in zip(regions, followed, strict=True)
        ]
        age = self.day - self._published
        is_published = age >= 0

        freshness = is_published * (0.05 + 0.95 * 0.5 ** (age.clip(0) / HALF_LIFE_DAYS))
        taste = self._taste[int(self.day)][regions][:, self._topic]
        is_followed = followed[:, None] == self._topic
        click_rates = freshness * 0.5 * sigmoid(-2 + self._quality + taste + is_followed)

        logits = np.where(is_published, 0.5 * self._prominence - age / 2, -np.inf)
        policy = (1 - EPSILON) * softmax(logits[None]) + EPSILON * is_published / is_published.sum()
        return Batch(contexts, click_rates, policy.repeat(count, axis=0))

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return clicks(means, self.rng)


def _seconds(day: float) -> int:
    return START + int(day * SECONDS_A_DAY)

"""Simulated problems. Each is a function of a seed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from benchmarks.arena.problem import Problem, Record, draw, sigmoid, softmax

# A world draws n contexts and returns them with q[n, action] and the logging policy[n, action].
World = Callable[[int], tuple[list[Record], np.ndarray, np.ndarray]]
TEST_CONTEXTS = 4000
BLOCK = 2000


@dataclass
class Simulation:
    actions: list[Record]
    world: World
    rng: np.random.Generator
    noise: float | None  # deviation of Gaussian rewards; None for clicks
    logged_cluster: np.ndarray | None = None  # each action's cluster, where the logger records its probability

    def reward(self, expected: float) -> float:
        drawn = self.rng.random() < expected if self.noise is None else self.rng.normal(expected, self.noise)
        return round(float(drawn), 5)

    def cluster_fields(self, policy: np.ndarray, action: int) -> Record:
        if self.logged_cluster is None:
            return {}
        together = self.logged_cluster == self.logged_cluster[action]
        return {"cluster": self.actions[action]["cluster"], "cluster_propensity": float(policy[together].sum())}

    def log(self, rows: int) -> Problem:
        """What the world's own logging policy records in `rows` decisions."""
        logs = []
        for start in range(0, rows, BLOCK):
            contexts, q, policy = self.world(min(BLOCK, rows - start))
            logs += [
                {
                    "context": contexts[i],
                    "action": self.actions[a]["action"],
                    "reward": self.reward(q[i, a]),
                    "propensity": float(policy[i, a]),
                }
                | self.cluster_fields(policy[i], a)
                for i, a in enumerate(draw(policy, self.rng))
            ]
        contexts, q, policy = self.world(TEST_CONTEXTS)
        return Problem(self.actions, logs, contexts, q, float((q * policy).sum(axis=1).mean()))


def named(values: np.ndarray, prefix: str) -> Record:
    return {f"{prefix}{i}": round(float(v), 4) for i, v in enumerate(values)}


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    terms = (t for d in range(degree + 1) for t in combinations_with_replacement(range(x.shape[1]), d))
    return np.stack([x[:, list(t)].prod(axis=1) for t in terms], axis=1)


def paper(seed: int, n_actions: int = 2000, n_clusters: int = 30, given: bool = True) -> Simulation:
    """The synthetic task of the POTEC paper's appendix: q = g(x, c) + h(x, a), Gaussian rewards.

    The paper leaves the scales open. Here the cubic cluster effect has deviation 6, the linear
    action effect about 2, the noise 3, and the logger's logits 1.5.
    """
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(n_actions, 10))
    centres = features[rng.choice(n_actions, n_clusters, replace=False)]
    cluster = ((features[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
    sample = monomials(rng.normal(size=(5000, 10)), 3)
    cubic = rng.uniform(-1, 1, (sample.shape[1], n_clusters))
    cubic *= 6 / (sample @ cubic).std()
    taste = rng.uniform(-1, 1, (sample.shape[1], n_actions))
    taste *= 1.5 / (sample @ taste).std()
    steps = rng.uniform(-3, 3, 4)
    slope = rng.uniform(-1, 1, (10, n_actions)) + rng.uniform(-1, 1, (10, n_clusters))[:, cluster]
    level = rng.uniform(-1, 1, n_actions)

    def world(n: int) -> tuple[list[Record], np.ndarray, np.ndarray]:
        x = rng.normal(size=(n, 10))
        terms = monomials(x, 3)
        regions = np.stack(
            [x[:, :3].sum(1) < 1.5, x[:, 2:8].sum(1) < -0.5, x[:, 1:3].sum(1) > 3, x[:, 4:].sum(1) < 1], 1
        )
        q = (terms @ cubic)[:, cluster] + (regions @ steps)[:, None] + x @ slope + level
        return [named(row, "x") for row in x], q, softmax((terms @ taste).clip(-8, 8))

    actions = [
        {"action": f"a{a}", "features": named(features[a], "e")} | ({"cluster": f"c{cluster[a]}"} if given else {})
        for a in range(n_actions)
    ]
    return Simulation(actions, world, rng, noise=3)


def shop(seed: int, n_actions: int = 5000) -> Simulation:
    """A shop with rare clicks, mixed feature types, gaps, and a logger that favours best-sellers."""
    rng = np.random.default_rng(seed)
    category = rng.choice(60, n_actions, p=rng.dirichlet(np.full(60, 3.0)))
    brand = rng.integers(200, size=n_actions)
    log_price = rng.normal(3.5, 0.6, 60)[category] + rng.normal(0, 0.5, n_actions)
    style = (
        rng.normal(size=(60, 6))[category]
        + 0.5 * rng.normal(size=(200, 6))[brand]
        + 0.3 * rng.normal(size=(n_actions, 6))
    )
    quality = 0.3 * rng.normal(size=200)[brand] + 0.3 * rng.normal(size=n_actions)
    fame = 1.5 * quality + rng.normal(size=n_actions)
    by_country, by_device = rng.normal(size=(12, 6)), rng.normal(size=(3, 6))
    by_last_seen, by_age, by_hour = rng.normal(size=(60, 6)), rng.normal(size=6), rng.normal(size=6)

    def world(n: int) -> tuple[list[Record], np.ndarray, np.ndarray]:
        country, device, seen = rng.integers(12, size=n), rng.integers(3, size=n), rng.integers(60, size=n)
        age, hour, spend = rng.integers(18, 80, n), rng.integers(24, size=n), rng.lognormal(4, 1, n)
        taste = (
            by_country[country]
            + 0.6 * by_device[device]
            + 0.7 * by_last_seen[seen]
            + np.outer(np.tanh((age - 40) / 12), by_age)
            + 0.6 * np.outer(np.sin(hour * np.pi / 12), by_hour)
        )
        again = seen[:, None] == category
        misfit = np.abs(log_price - (1.5 + 0.5 * np.log(spend))[:, None])
        q = 0.4 * sigmoid(-2.7 + 0.2 * taste @ style.T + quality + 0.8 * again - 0.7 * misfit)
        contexts = [
            {
                "country": f"country-{country[i]}",
                "device": ("phone", "tablet", "desktop")[device[i]],
                "last_category": f"category-{seen[i]}",
                "hour": int(hour[i]),
                "spend": round(float(spend[i]), 2),
                "member": bool(rng.random() < 0.3),
            }
            | ({"age": int(age[i])} if rng.random() < 0.85 else {})
            for i in range(n)
        ]
        return contexts, q, 0.9 * softmax(fame + 1.5 * again) + 0.1 / n_actions

    actions = [
        {
            "action": f"sku-{7 * a + 1000:06d}",
            "features": {
                "category": f"category-{category[a]}",
                "brand": f"brand-{brand[a]}",
                "price": round(float(np.exp(log_price[a])), 2),
            },
        }
        for a in range(n_actions)
    ]
    return Simulation(actions, world, rng, noise=None)


def campaign(seed: int, n_actions: int = 3000, n_clusters: int = 20) -> Simulation:
    """EligibilityTable sent by a system that knew who was about to buy, a signal that the log leaves out.

    It sent those customers the premium lines, so regression credits the offer with what the
    customer would have spent anyway. The logged propensities are exact, and undo that.
    """
    rng = np.random.default_rng(seed)
    cluster = rng.integers(n_clusters, size=n_actions)
    features = rng.normal(size=(n_actions, 5))
    premium = rng.permutation(n_clusters) < n_clusters // 10
    by_line, by_feature = 0.35 * rng.normal(size=(8, n_clusters)), 0.04 * rng.normal(size=(8, 5))
    fame = 2 * rng.normal(size=n_actions)
    within = np.exp(fame) / np.bincount(cluster, np.exp(fame))[cluster]

    def world(n: int) -> tuple[list[Record], np.ndarray, np.ndarray]:
        x, ready = rng.normal(size=(n, 8)), rng.random(n) < 0.25
        q = 2 + np.tanh(x @ by_line)[:, cluster] + x @ by_feature @ features.T + 4 * ready[:, None]
        lines = softmax(np.where(ready[:, None], 1.5, -1.5) * premium)
        return [named(row, "x") for row in x], q, lines[:, cluster] * within

    actions = [
        {"action": f"offer-{a}", "features": named(features[a], "e"), "cluster": f"line-{cluster[a]}"}
        for a in range(n_actions)
    ]
    return Simulation(actions, world, rng, noise=2, logged_cluster=cluster)

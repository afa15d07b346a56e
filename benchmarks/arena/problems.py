"""The seven problems, their files, and the two parts that only the arena uses: a confounded world and a classifier."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from potec.records import Action
from potec_trainer.simulation.documents import read_documents
from potec_trainer.simulation.files import action_record, log_record, write_lines
from potec_trainer.simulation.labelled import LabelledWorld, LabelScores
from potec_trainer.simulation.shop import Shop
from potec_trainer.simulation.synthetic import SyntheticWorld
from potec_trainer.simulation.world import (
    Batch,
    Floats,
    GroundTruth,
    Indices,
    World,
    as_features,
    gaussian_rewards,
    softmax,
)

CACHE = Path(os.environ.get("ARENA_CACHE", Path.home() / ".cache" / "potec-arena"))
DATA = Path(os.environ.get("ARENA_DATA", "arena-data"))  # NAME.jsonl.xz, with a line {"words", "labels"} a document
NEIGHBOURS = 10


class Campaign(World):
    """Offers sent by a system that knew who was about to buy, which the log leaves out: an unobserved confounder.

    It sent those customers the premium lines, so regression credits the offer with what the customer would have spent
    anyway. The logged propensities are exact, and undo that.
    """

    def __init__(self, seed: int, offers: int = 3000, lines: int = 20) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.logged_clusters = line = rng.integers(lines, size=offers)
        self._features = rng.normal(size=(offers, 5))
        self._is_premium = rng.permutation(lines) < lines // 10
        self._line_weights = 0.35 * rng.normal(size=(8, lines))
        self._feature_weights = 0.04 * rng.normal(size=(8, 5))
        popularity = np.exp(2 * rng.normal(size=offers))
        self._share_of_line = popularity / np.bincount(line, popularity)[line]
        self.catalogue = [
            Action(f"offer-{offer}", as_features(self._features[offer], "e"), f"line-{line[offer]}")
            for offer in range(offers)
        ]

    def draw(self, count: int) -> Batch:
        line = self.logged_clusters
        x = self.rng.normal(size=(count, 8))
        will_buy = self.rng.random((count, 1)) < 0.25
        q = 2 + np.tanh(x @ self._line_weights)[:, line] + x @ self._feature_weights @ self._features.T + 4 * will_buy
        line_policy = softmax(np.where(will_buy, 1.5, -1.5) * self._is_premium)
        return Batch([as_features(row, "x") for row in x], q, line_policy[:, line] * self._share_of_line)

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return gaussian_rewards(means, 2, self.rng)


def nearest_neighbours(x: csr_matrix, y: csr_matrix, train: Indices, seed: int) -> LabelScores:
    """Similar documents vote for their labels. Unlike a low-rank model, this reaches the rare ones."""

    def scores(documents: Indices) -> Floats:
        similarity = (x[documents] @ x[train].T).toarray()
        threshold = np.partition(similarity, -NEIGHBOURS, axis=1)[:, [-NEIGHBOURS]]
        similarity[similarity < threshold] = 0
        votes = (csr_matrix(similarity) @ y[train]).toarray()
        return np.sqrt(votes / votes.max(axis=1, keepdims=True).clip(1e-9), dtype=np.float32)

    return scores


class Draws(NamedTuple):
    """How much a problem draws from its world."""

    world: World
    rows: int
    test_contexts: int = 4000


def _labelled(name: str, seed: int, classifier_documents: int, test_documents: int, **options: Any) -> Draws:
    documents = read_documents([DATA / f"{name}.jsonl.xz"])
    world = LabelledWorld(seed, documents, classifier_documents, test_documents, **options)
    return Draws(world, world.logged_rows, test_documents)


PROBLEMS: dict[str, Callable[[int], Draws]] = {
    "paper": lambda seed: Draws(SyntheticWorld(seed, given_clusters=True), 4000),
    "paper-40k": lambda seed: Draws(SyntheticWorld(seed), 40_000),
    "shop": lambda seed: Draws(Shop(seed), 200_000),
    "campaign": lambda seed: Draws(Campaign(seed), 100_000),
    "eurlex": lambda seed: _labelled("eurlex", seed, 3865, 2400),
    "eurlex-pairs": lambda seed: _labelled("eurlex", seed, 3865, 2400, visits=8),
    "library": lambda seed: _labelled("library", seed, 10_000, 3000, visits=3, classifier=nearest_neighbours),
}


def folder_of(name: str, seed: int) -> Path:
    """The problem's files, which are made on first use."""
    folder = CACHE / f"{name}-{seed}"
    if (folder / "truth.npz").exists():
        return folder
    world, rows, test_contexts = PROBLEMS[name](seed)
    folder.mkdir(parents=True, exist_ok=True)
    write_lines(folder / "actions.jsonl", map(action_record, world.catalogue))
    write_lines(folder / "logs.jsonl", map(log_record, world.stream_logs(rows)))
    truth = world.ground_truth(test_contexts)
    write_lines(folder / "contexts.jsonl", ({"context": context} for context in truth.contexts))
    np.savez(
        folder / "truth.npz",
        actions=[action.action for action in world.catalogue],
        expected_reward=truth.expected_rewards.astype(np.float32),
        logging_value=truth.logging_value,
    )
    return folder


class Score(NamedTuple):
    value: float
    gain: float


def score(folder: Path, chosen: list[str], partial: bool = False) -> Score:
    """Of taking `chosen[i]` in test context i. With `partial`, only the first contexts need a choice."""
    stored = np.load(folder / "truth.npz")
    expected_rewards = stored["expected_reward"][: len(chosen) if partial else None]
    if len(chosen) != len(expected_rewards):
        raise ValueError(f"{len(chosen)} choices for {len(expected_rewards)} contexts")
    truth = GroundTruth([], expected_rewards, float(stored["logging_value"]))
    index_of = {action: index for index, action in enumerate(stored["actions"].tolist())}
    value = truth.value(np.array([index_of[action] for action in chosen]))
    return Score(value, truth.gain(value))

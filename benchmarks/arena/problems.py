"""The problems: how each is made, and which peers it is compared with."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.arena.data import data_file, read_examples, read_people
from benchmarks.arena.files import Problem, write_problem
from benchmarks.arena.peers.families import (
    FORECASTERS,
    GENERAL,
    RECOMMENDERS,
    TABLE_CLASSIFIERS,
    TEXT_CLASSIFIERS,
    Family,
)
from benchmarks.arena.worlds.baskets import BasketWorld
from benchmarks.arena.worlds.campaign import Campaign
from benchmarks.arena.worlds.classes import ClassWorld
from benchmarks.arena.worlds.neighbours import nearest_neighbours
from benchmarks.arena.worlds.news import News
from potec_trainer.simulation.documents import read_documents
from potec_trainer.simulation.labelled import LabelledWorld
from potec_trainer.simulation.shop import Shop
from potec_trainer.simulation.synthetic import SyntheticWorld
from potec_trainer.simulation.world import World

CACHE = Path(os.environ.get("ARENA_CACHE", Path.home() / ".cache" / "potec-arena"))
TEST_CONTEXTS = 4000


class Benchmark(NamedTuple):
    make: Callable[[int], Problem]  # from a seed
    family: Family = GENERAL


def _drawn(world: World, rows: int, test_contexts: int = TEST_CONTEXTS) -> Problem:
    logs = world.logs(rows)
    return Problem(world.catalogue, logs, world.ground_truth(test_contexts))


def _labelled(name: str, seed: int, classifier_documents: int, test_documents: int, **options: Any) -> Problem:
    documents = read_documents([data_file(f"{name}.jsonl.xz")])
    world = LabelledWorld(seed, documents, classifier_documents, test_documents, **options)
    return _drawn(world, world.logged_rows, test_documents)


def _classes(name: str, seed: int, classifier_examples: int, test_examples: int, named: bool = False) -> Problem:
    examples = read_examples(data_file(f"{name}.jsonl.xz"))
    world = ClassWorld(seed, examples, classifier_examples, test_examples, named=named)
    return _drawn(world, world.logged_rows, test_examples)


def _baskets(name: str, seed: int, horizon: int, repeats: bool, events_alone: bool = False) -> Problem:
    people = read_people(data_file(f"{name}.json.xz"))
    world = BasketWorld(seed, people, horizon=horizon, repeats=repeats)
    # The published figures rest on this order of the draws: the test contexts, and then the logs.
    truth = world.ground_truth(TEST_CONTEXTS)
    if events_alone:
        return Problem(world.catalogue, [], truth, excludes_history=not repeats, events=world.events())
    return Problem(world.catalogue, world.logs(100_000), truth, excludes_history=not repeats)


def _news(seed: int) -> Problem:
    world = News(seed)
    logs = world.month_of_logs(rows_an_hour=208)
    return Problem(world.catalogue, logs, world.ground_truth(TEST_CONTEXTS), test_time=world.time)


PROBLEMS = {
    "paper": Benchmark(lambda seed: _drawn(SyntheticWorld(seed, given_clusters=True), 4000)),
    "paper-40k": Benchmark(lambda seed: _drawn(SyntheticWorld(seed), 40_000)),
    "shop": Benchmark(lambda seed: _drawn(Shop(seed), 200_000)),
    "campaign": Benchmark(lambda seed: _drawn(Campaign(seed), 100_000)),
    "eurlex": Benchmark(lambda seed: _labelled("eurlex", seed, 3865, 2400)),
    "eurlex-pairs": Benchmark(lambda seed: _labelled("eurlex", seed, 3865, 2400, visits=8)),
    "library": Benchmark(
        lambda seed: _labelled("library", seed, 10_000, 3000, visits=3, classifier=nearest_neighbours)
    ),
    "retail": Benchmark(lambda seed: _baskets("retail", seed, horizon=1, repeats=True), RECOMMENDERS),
    "movies": Benchmark(lambda seed: _baskets("movies", seed, horizon=20, repeats=False), RECOMMENDERS),
    "retail-events": Benchmark(
        lambda seed: _baskets("retail", seed, horizon=1, repeats=True, events_alone=True), RECOMMENDERS
    ),
    "movies-events": Benchmark(
        lambda seed: _baskets("movies", seed, horizon=20, repeats=False, events_alone=True), RECOMMENDERS
    ),
    "news": Benchmark(_news, FORECASTERS),
    "letter": Benchmark(lambda seed: _classes("letter", seed, 100, 4000), TABLE_CLASSIFIERS),
    "banking": Benchmark(lambda seed: _classes("banking", seed, 300, 3000, named=True), TEXT_CLASSIFIERS),
}


def folder_of(name: str, seed: int) -> Path:
    """The problem's files, which are made on first use."""
    folder = CACHE / f"{name}-{seed}"
    if not (folder / "truth.npz").exists():
        write_problem(PROBLEMS[name].make(seed), folder)
    return folder

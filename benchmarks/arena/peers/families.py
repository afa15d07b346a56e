"""What a team would use instead of potec, for each kind of problem.

A peer is a function of the data. For each of its settings, it yields the action that it takes in each test context.
It imports its library when it is called, so that only the libraries of the peers that run need be installed.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.arena.peers import classifiers, forecasters, general, recommenders, reranking
from benchmarks.arena.peers.logged import LoggedData


class Family(NamedTuple):
    read: Callable[[Path], LoggedData]  # turns a problem's folder into the data that these peers take
    peers: list[Callable[[Any], Iterator[list[str]]]]


GENERAL = Family(
    general.Tables,
    [general.popularity, general.clicks_only, general.mabwiser, general.lightgbm, general.vowpal_wabbit],
)
RECOMMENDERS = Family(
    recommenders.Histories,
    [recommenders.best_sellers, recommenders.item_knn, recommenders.ease, recommenders.als, reranking.reranker],
)
TABLE_CLASSIFIERS = Family(
    classifiers.Examples,
    [classifiers.logistic, classifiers.network, classifiers.lightgbm, classifiers.vowpal_wabbit],
)
TEXT_CLASSIFIERS = Family(
    classifiers.Examples,
    [classifiers.logistic, classifiers.vowpal_wabbit, classifiers.sentence_vectors],
)
FORECASTERS = Family(forecasters.Timeline, [forecasters.trending, forecasters.lightgbm])

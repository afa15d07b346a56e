from functools import cache

import numpy as np
import pytest
import torch

from potec.errors import InvalidInputError
from potec.records import Action, Log
from potec_trainer.clustering import agglomerative
from potec_trainer.configs.paper import PaperConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.methods.clusterings import clusters_from_network, requested_clusters
from potec_trainer.methods.options import Options
from potec_trainer.reward_models.network import RewardNetwork

ROWS = np.arange(320)


@cache
def dataset(labelled=False):
    """Even actions pay where x is high and odd ones where it is low. Nothing but the rewards tells them apart."""
    rng = np.random.default_rng(0)
    cases = zip(rng.normal(size=320).tolist(), rng.integers(8, size=320).tolist(), strict=True)
    logs = [Log({"x": x}, f"a{a}", x * (-1) ** a, 1 / 8) for x, a in cases]
    return from_records(logs, [Action(f"a{a}", cluster=f"c{a // 2}" if labelled else None) for a in range(8)])


@pytest.mark.parametrize("clustering", ["learned", "lipschitz", "agglomerative"])
def test_actions_that_pay_alike_share_a_cluster(clustering):
    torch.manual_seed(0)
    options = Options(clusters=2, clustering=clustering)
    clusters = requested_clusters(dataset(), ROWS, options) or clusters_from_network(dataset(), ROWS, options)
    assert clusters.of_action.tolist() in ([0, 1] * 4, [1, 0] * 4)


def test_the_lipschitz_penalty_keeps_the_slope_near_1():
    torch.manual_seed(0)
    f = RewardNetwork(dataset(), ROWS, ClusterMap.single(dataset().actions), PaperConfig(), 0).fit_lipschitz()
    assert f.h.queries(dataset(), ROWS).norm(dim=1).quantile(0.95) < 1.2


def test_given_clusters_are_taken_unless_something_else_is_asked_for():
    assert requested_clusters(dataset(True), ROWS, Options()).names == ["c0", "c1", "c2", "c3"]
    assert requested_clusters(dataset(True), ROWS, Options(clusters=2)) is None
    assert requested_clusters(dataset(True), ROWS, Options(clustering="learned")) is None
    assert requested_clusters(dataset(), ROWS, Options()) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (Options(clustering="given"), 'have no "cluster"'),
        (Options(clustering="given", clusters=3), "Leave out --clusters"),
        (Options(clustering="kmeans"), "Choose one of: given, learned, lipschitz, agglomerative"),
    ],
)
def test_a_clustering_that_cannot_be_had_is_explained(options, message):
    with pytest.raises(InvalidInputError, match=message):
        requested_clusters(dataset(), ROWS, options)


def test_a_large_catalogue_is_clustered_through_fewer_leaves(monkeypatch):
    monkeypatch.setattr(agglomerative, "MAX_LEAVES", 30)
    blob = np.arange(300) % 3
    vectors = 20 * np.eye(3)[blob] + np.random.default_rng(0).normal(size=(300, 3))
    clusters = agglomerative.ward_tree(vectors, 3, 0)(3)
    assert sum(np.bincount(clusters.of_action[blob == number]).max() for number in range(3)) >= 280
    assert len(clusters) == 3

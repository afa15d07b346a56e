import numpy as np
import pytest
import torch

from potec.records import Action, Eligibility, Log
from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.configs.default import PotecConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.nn.layers import Affine, Linear
from potec_trainer.nn.scorer import Scorer
from potec_trainer.nn.validation import validation_mask
from potec_trainer.objectives import ClusterBatch, pairwise_loss
from potec_trainer.policies.first_stage import FirstStageRows, follow_potec_gradient
from potec_trainer.policies.leaders import best_in_each_cluster
from potec_trainer.policies.temperature import temperature_for_regret
from potec_trainer.reward_models.h import SecondStage
from potec_trainer.reward_models.likelihood import Likelihood
from potec_trainer.reward_models.model import ClusterEffect, PositionEffects, RewardModel
from potec_trainer.reward_models.pairs import NO_PARTNER, partners

CONFIG = PotecConfig()
RNG = np.random.default_rng(0)
CLICKS = RNG.random(5000) < 0.1


@pytest.mark.parametrize(
    ("rewards", "link"),
    [
        (CLICKS * 1.0, "sigmoid"),
        (CLICKS - 1.0, "sigmoid"),
        (CLICKS + RNG.normal(0, 0.05, 5000), "sigmoid"),
        (CLICKS * RNG.lognormal(3, 1, 5000), "exp"),
        (RNG.normal(5, 2, 5000), "identity"),
        (RNG.random(5000), "identity"),
    ],
)
def test_the_likelihood_suits_the_rewards_and_its_base_is_their_mean(rewards, link):
    likelihood = Likelihood.of(rewards, CONFIG.target)
    assert likelihood.link == link
    mean = likelihood.offset + likelihood.scale * float(likelihood.mean(torch.tensor(likelihood.base_predictor)))
    assert mean == pytest.approx(rewards.mean(), rel=0.05)


@pytest.mark.parametrize("link", ["identity", "sigmoid", "exp"])
@pytest.mark.parametrize("shared", [-2.0, 1.0])
def test_the_pair_loss_is_least_at_the_true_difference_whatever_the_rows_share(link, shared):
    likelihood = Likelihood(link, 0, 1, 0)
    means = likelihood.mean(torch.tensor([[shared + 0.8], [shared]]).expand(2, 100_000))
    draw = {"identity": torch.normal, "sigmoid": torch.bernoulli, "exp": torch.poisson}[link]
    targets = draw(means, generator=torch.Generator().manual_seed(0))
    losses = [pairwise_loss(link, torch.tensor(difference), *targets).mean() for difference in (0.6, 0.8, 1.0)]
    assert np.argmin(losses) == 1


def test_partners_share_a_context_and_a_cluster_and_differ_in_the_action():
    rows = [(1, "a"), (1, "b"), (1, "c"), (2, "a"), (2, "a"), (3, "b")]
    data = from_records([Log({"x": x}, action, 0, 0.3) for x, action in rows], [Action(name) for name in "abc"])
    found = partners(data, np.arange(6), ClusterMap.numbered(np.array([0, 0, 1])), seed=0)
    assert found.tolist() == [1, 0, *[NO_PARTNER] * 4]


def test_a_repeated_context_lies_on_one_side_of_the_split():
    data = from_records([Log({"x": n % 1000}, "a", n % 2, 1) for n in range(3000)])
    held = validation_mask(data, np.arange(3000), CONFIG.validation, 0)
    assert 300 < held.sum() < 600
    assert not set(data.context_hash[held]) & set(data.context_hash[~held])


def test_a_clusters_value_is_that_of_its_best_eligible_action():
    offers = [None, Eligibility(exclude=("a3",)), Eligibility(candidates=("a0",))]
    data = from_records(
        [Log({}, "a0", 0, 1, eligibility=offer) for offer in offers], [Action(f"a{n}") for n in range(4)]
    )
    one, zero = (
        Linear.constant(data.context_encoder, torch.ones(1)),
        Linear.constant(data.action_encoder, torch.zeros(1)),
    )
    scorer = Scorer(one, zero, torch.tensor([[1.0], [2.0], [3.0], [4.0]]))
    clusters = ClusterMap.numbered(np.array([0, 0, 1, 1]))
    g = ClusterEffect(clusters, Affine(one, torch.zeros(1, 2)))
    f = RewardModel(Likelihood("identity", 0, 1), 0, PositionEffects(data, 0), g, scorer.scaled(-1))
    scores, values = best_in_each_cluster(data, np.arange(3), f, SecondStage(scorer), np.ones(4, bool))
    assert scores.tolist() == [[2, 4], [2, 3], [1, -np.inf]]
    assert values.tolist() == [[-2, -4], [-2, -3], [-1, 0]]


def test_the_gradient_overturns_a_reward_model_that_prefers_the_wrong_cluster():
    rows, believed, true = 40_000, torch.tensor([1.0, 0.7, 0.0]), torch.tensor([0.2, 1.0, 0.0])
    generator = torch.Generator().manual_seed(0)
    cluster = torch.randint(3, (rows,), generator=generator)
    residual = (true - believed)[cluster] + torch.randn(rows, generator=generator)
    batch = ClusterBatch(cluster, torch.full((rows,), 1 / 3), residual, believed.expand(rows, 3))
    evidence = FirstStageRows(torch.ones(rows, 1), believed.expand(rows, 3), batch, torch.ones(rows))
    correction = follow_potec_gradient(evidence, np.arange(rows) % 5 == 0, CONFIG.first_stage, seed=0)
    assert (believed + correction.weight[0]).argmax() == 1


@pytest.mark.parametrize(("columns", "by_context"), [(2, True), (700, False)])
def test_the_gradient_depends_on_the_context_only_where_rows_outnumber_coefficients(columns, by_context):
    rows, believed, true = 2000, torch.tensor([1.0, 0.7, 0.0]), torch.tensor([0.2, 1.0, 0.0])
    generator = torch.Generator().manual_seed(0)
    cluster = torch.randint(3, (rows,), generator=generator)
    batch = ClusterBatch(cluster, torch.full((rows,), 1 / 3), (true - believed)[cluster], believed.expand(rows, 3))
    basis = torch.cat([torch.ones(rows, 1), torch.randn(rows, columns - 1, generator=generator)], dim=1)
    evidence = FirstStageRows(basis, believed.expand(rows, 3), batch, torch.ones(rows))
    weight = follow_potec_gradient(evidence, np.arange(rows) % 5 == 0, CONFIG.first_stage, seed=0).weight
    assert weight.shape == (columns, 3)
    assert weight[0, 1] > weight[0, 0]
    assert bool(weight[1:].any()) == by_context


def test_the_temperature_gives_up_the_share_asked_for():
    values = torch.tensor([[1.0, 0.0, -np.inf]])
    worse = (values / temperature_for_regret(values, 0.2)).softmax(dim=1)[0, 1]
    assert worse == pytest.approx(0.2 * 0.5, rel=0.01)


def test_the_temperature_counts_its_loss_in_what_the_clusters_are_worth():
    values, worth = torch.tensor([[8.0, 7.0, 0.0, -np.inf]]), torch.tensor([[0.9, 0.3, 0.0, 0.0]])
    earned = (values / temperature_for_regret(values, 0.1, worth)).softmax(dim=1) @ worth[0]
    assert 0.9 - earned.item() == pytest.approx(0.1 * (0.9 - 0.4), rel=0.01)


def test_clusters_are_even_in_size_and_in_logged_mass():
    vectors = np.concatenate([np.zeros((1500, 4)), RNG.normal(size=(500, 4))]).astype(np.float32)
    mass = np.r_[np.zeros(1500), RNG.integers(1, 20, 500)]
    clusters = balanced_clusters(vectors, mass, 20, seed=0)
    assert len(clusters) == 20
    assert np.bincount(clusters.of_action).max() < 2.8 * 100
    assert np.bincount(clusters.of_action, mass).max() < 2.8 * mass.sum() / 20

"""The paper's theorems, by enumerating every context, action and reward, on the objectives that the trainers use."""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from potec_trainer.objectives import (
    ActionBatch,
    ClusterBatch,
    action_objective,
    cluster_probabilities,
    cluster_values,
    one_stage_objective,
    potec_objective,
)

SEEDS = pytest.mark.parametrize("seed", range(5))


def exact(values):
    return torch.tensor(values, dtype=torch.float64)


@dataclass
class Tiny:
    """A reward is q - sigma or q + sigma, equally often."""

    p: Tensor  # [contexts]
    logger: Tensor  # [contexts, actions], as are the next three
    q: Tensor
    sigma: Tensor
    f: Tensor
    cluster: Tensor  # [actions]

    def __post_init__(self):
        self.count = int(self.cluster.max()) + 1
        x, a, sign = torch.tensor(list(product(range(len(self.p)), range(len(self.cluster)), (-1, 1)))).T
        possible = self.logger[x, a] > 0
        self.x, self.a, sign = x[possible], a[possible], sign[possible]
        self.r = self.q[self.x, self.a] + sign * self.sigma[self.x, self.a]
        self.chance = self.p[self.x] * self.logger[self.x, self.a] / 2
        self.logger_of_cluster = self.masses(self.logger)
        self.best = cluster_values(self.f, self.cluster, self.count)
        self.second_stage = (self.f == self.best[:, self.cluster]).double()
        c = self.cluster[self.a]
        residual = self.r - self.f[self.x, self.a]
        self.batch = ClusterBatch(c, self.logger_of_cluster[self.x, c], residual, self.best[self.x])
        self.by_action = ActionBatch(self.a, self.logger[self.x, self.a], residual, self.f[self.x])

    def masses(self, policy):
        return cluster_probabilities(policy, self.cluster, self.count)

    def overall(self, first_stage):
        return first_stage[:, self.cluster] * self.second_stage

    def true_gradient(self, policy, theta):
        return jacobian(lambda t: self.p @ (policy(t) * self.q).sum(1), theta)

    def mean_gradient(self, objective, theta):
        return jacobian(lambda t: self.chance @ objective(t), theta)

    def variance(self, objective, theta):
        gradients = jacobian(objective, theta)
        return self.chance @ ((gradients - self.chance @ gradients) ** 2).sum(1)

    def potec(self, first_stage):
        return lambda theta: potec_objective(first_stage(theta)[self.x], self.batch)

    def one_stage(self, policy):
        return lambda theta: one_stage_objective(policy(theta)[self.x], self.f[self.x], self.cluster, self.batch)


def tiny(seed, cluster=(0, 0, 0, 1, 1, 2, 2), error_in_h=0.0):
    """With no error in h, f is locally correct, though far from q."""
    rng, shape = np.random.default_rng(seed), (3, len(cluster))
    q = rng.normal(size=shape)
    f = q + 5 * rng.normal(size=shape)[:, cluster] + error_in_h * rng.normal(size=shape)
    p, logger = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(len(cluster)), 3)
    return Tiny(*map(exact, (p, logger, q, rng.uniform(0.1, 2, shape), f)), torch.tensor(cluster))


def softmax_policy(choices, seed):
    """A function of theta whose contexts share their parameters, and a theta."""
    rng = np.random.default_rng([seed, 1])
    features = exact(rng.normal(size=(3, choices, 4)))
    return (lambda theta: (features @ theta).softmax(1)), exact(rng.normal(size=4) / 2)


def bias_of_potec(world, first_stage, theta):
    truth = world.true_gradient(lambda t: world.overall(first_stage(t)), theta)
    return world.mean_gradient(world.potec(first_stage), theta) - truth


def assert_zero(gradient):
    assert gradient.abs().max() < 1e-10


def assert_far_from_zero(gradient):
    assert gradient.abs().max() > 1e-3


@SEEDS
def test_the_gradient_is_unbiased_under_local_correctness(seed):
    assert_zero(bias_of_potec(tiny(seed), *softmax_policy(3, seed)))


@SEEDS
def test_unbiasedness_needs_support_for_clusters_and_not_for_actions(seed):
    world, (first_stage, theta) = tiny(seed), softmax_policy(3, seed)

    def logging_just(*supported):
        logger = world.logger * exact(supported)
        return replace(world, logger=logger / logger.sum(1, keepdim=True))

    assert_zero(bias_of_potec(logging_just(1, 0, 0, 0, 1, 1, 0), first_stage, theta))
    assert_far_from_zero(bias_of_potec(logging_just(1, 1, 1, 1, 1, 0, 0), first_stage, theta))


@SEEDS
def test_the_bias_is_what_the_theorem_says(seed):
    world, (first_stage, theta) = tiny(seed, error_in_h=1), softmax_policy(3, seed)
    score = jacobian(lambda t: first_stage(t).log(), theta)
    weight = world.overall(first_stage(theta)) / world.logger
    within = world.logger / world.logger_of_cluster[:, world.cluster]
    theorem = 0
    for x, (a, b) in product(range(3), combinations(range(7), 2)):
        if (c := world.cluster[a]) == world.cluster[b]:
            error = (world.q[x, a] - world.q[x, b]) - (world.f[x, a] - world.f[x, b])
            chance = world.p[x] * world.logger_of_cluster[x, c] * within[x, a] * within[x, b]
            theorem += chance * error * (weight[x, b] - weight[x, a]) * score[x, c]
    assert_far_from_zero(theorem)
    assert_close(bias_of_potec(world, first_stage, theta), theorem)


@SEEDS
def test_the_variance_is_what_the_proposition_says(seed):
    world, (first_stage, theta) = tiny(seed), softmax_policy(3, seed)
    score, first = jacobian(lambda t: first_stage(t).log(), theta), first_stage(theta)
    weighted = ((first / world.logger_of_cluster)[..., None] * score)[:, world.cluster]  # [contexts, actions, theta]
    logger = world.logger[..., None]
    from_rewards = world.p @ (logger * (weighted * world.sigma[..., None]) ** 2).sum(1)
    error = weighted * (world.q - world.f)[..., None]
    from_actions = world.p @ ((logger * error**2).sum(1) - (logger * error).sum(1) ** 2)
    by_context = ((first * world.masses(world.second_stage * world.q))[..., None] * score).sum(1)
    from_contexts = world.p @ by_context**2 - (world.p @ by_context) ** 2
    assert_close(world.variance(world.potec(first_stage), theta), (from_rewards + from_actions + from_contexts).sum())


@SEEDS
def test_one_cluster_is_regression(seed):
    world, (first_stage, theta) = tiny(seed, cluster=(0,) * 5, error_in_h=1), softmax_policy(1, seed)
    assert_zero(jacobian(world.potec(first_stage), theta))
    assert_close(world.overall(first_stage(theta)), torch.eye(5).double()[world.f.argmax(1)])


@SEEDS
def test_one_action_a_cluster_is_dr_pg_row_by_row(seed):
    world, (policy, theta) = tiny(seed, cluster=(0, 1, 2, 3, 4), error_in_h=1), softmax_policy(5, seed)
    dr = jacobian(lambda t: action_objective(policy(t)[world.x], world.by_action), theta)
    assert_close(jacobian(world.potec(policy), theta), dr)
    assert_close(jacobian(world.one_stage(policy), theta), dr)


@SEEDS
def test_ips_and_dr_are_unbiased_with_any_reward_model(seed):
    world, (policy, theta) = tiny(seed, error_in_h=3), softmax_policy(7, seed)
    for batch in (world.by_action, world.by_action._replace(residual=world.r, value=None)):
        mean = world.mean_gradient(lambda t, batch=batch: action_objective(policy(t)[world.x], batch), theta)
        assert_close(mean, world.true_gradient(policy, theta))


@SEEDS
def test_selective_ips_is_the_papers_formula_row_by_row(seed):
    world, (policy, theta) = tiny(seed), softmax_policy(7, seed)
    selected = world.q >= world.q.median(1, keepdim=True).values
    batch = world.by_action._replace(residual=world.r, value=None, selected=selected[world.x])
    restricted = policy(theta) * selected / (policy(theta) * selected).sum(1, keepdim=True)
    score = jacobian(lambda t: policy(t).log(), theta)[world.x, world.a]
    printed = ((restricted / world.logger)[world.x, world.a] * world.r)[:, None] * score
    assert_close(jacobian(lambda t: action_objective(policy(t)[world.x], batch), theta), printed)


def test_a_clip_caps_the_weight_of_the_score():
    world, (policy, theta) = tiny(0), softmax_policy(7, 0)
    batch = world.by_action._replace(residual=world.r, value=None)
    weight = (policy(theta) / world.logger)[world.x, world.a]
    score = jacobian(lambda t: policy(t).log(), theta)[world.x, world.a]
    clipped = jacobian(lambda t: action_objective(policy(t)[world.x], batch, max_weight=1), theta)
    assert_close(clipped, (weight.clamp(max=1) * world.r)[:, None] * score)


def as_printed(world, policy, theta, value):
    """The mean of the appendix's gradients, in which the residual multiplies the score of the action."""
    score, pi = jacobian(lambda t: policy(t).log(), theta), policy(theta)
    weight = (world.masses(pi) / world.logger_of_cluster)[world.x, world.batch.cluster]
    correction = (world.chance * weight * world.batch.residual) @ score[world.x, world.a]
    return correction + world.p @ ((pi * value)[..., None] * score).sum(1)


@SEEDS
def test_the_one_stage_gradient_is_unbiased_as_shipped_and_biased_as_printed(seed):
    world, (policy, theta) = tiny(seed), softmax_policy(7, seed)
    truth = world.true_gradient(policy, theta)
    assert_close(world.mean_gradient(world.one_stage(policy), theta), truth)
    assert_far_from_zero(as_printed(world, policy, theta, world.f) - truth)


def gaussian_over_representations(seed):
    """Option 1 where the representations are a finite set, so that its integrals are sums."""
    rng = np.random.default_rng([seed, 2])
    points, features = exact(rng.normal(size=(7, 2))), exact(rng.normal(size=(3, 1, 2, 4)))
    return (lambda t: (-((features @ t - points) ** 2).sum(2) / 2).softmax(1)), exact(rng.normal(size=4) / 2)


@SEEDS
@pytest.mark.parametrize("option", [gaussian_over_representations, lambda seed: softmax_policy(7, seed)], ids="12")
def test_the_options_are_unbiased_as_shipped_and_biased_as_printed(option, seed):
    world, (policy, theta) = tiny(seed), option(seed)
    assert_zero(bias_of_potec(world, lambda t: world.masses(policy(t)), theta))
    truth = world.true_gradient(lambda t: world.overall(world.masses(policy(t))), theta)
    assert_far_from_zero(as_printed(world, policy, theta, world.best[:, world.cluster]) - truth)


def example(q, f):
    logger, sigma = exact([[0.1, 0.3, 0.4, 0.2]]), exact([[0] * 4])
    return Tiny(exact([1]), logger, exact([q]), sigma, exact([f]), torch.tensor([0, 0, 1, 1]))


def own_logits(theta):
    return theta[None].softmax(1)


def test_the_documented_example_of_the_printed_bias():
    world, theta = example((4, 1, 3, 2), (3, 0, 1, 0)), exact([0] * 4)
    assert_close(world.true_gradient(own_logits, theta), exact([0.375, -0.375, 0.125, -0.125]))
    assert_close(world.mean_gradient(world.one_stage(own_logits), theta), exact([0.375, -0.375, 0.125, -0.125]))
    assert_close(as_printed(world, own_logits, theta, world.f), exact([1 / 4, -1 / 4, 7 / 24, -7 / 24]))


@pytest.mark.parametrize("f", [(3, 0, 1, 0), (50, 47, -30, -31), (4, 1, 3, 2)])
def test_the_papers_three_locally_correct_models_give_the_true_gradient(f):
    world = example((4, 1, 3, 2), f)
    assert_close(world.mean_gradient(world.potec(own_logits), exact([0, 0])), exact([0.25, -0.25]))


def test_the_papers_best_cluster_depends_on_the_second_stage():
    world = example((4, 2, 5, 0), (4, 2, 5, 0))
    uniform = world.masses(world.q / 2)
    assert world.best.tolist() == [[4, 5]]
    assert uniform.tolist() == [[3, 2.5]]
    for values, favoured in ((world.best, 1), (uniform, 0)):
        world.batch = world.batch._replace(cluster_value=values[world.x])
        assert world.mean_gradient(world.potec(own_logits), exact([0, 0])).argmax() == favoured


@SEEDS
def test_stochastic_clusters_that_depend_on_the_context_keep_it_unbiased(seed):
    """The proofs' general case. An action can fall in two clusters only where f is off by as much in both."""
    world, (first_stage, theta) = tiny(seed, cluster=(0, 0, 0, 0, 1, 1)), softmax_policy(3, seed)
    share = exact(np.random.default_rng(seed).uniform(0.1, 0.9, (3, 6)))
    split = world.cluster == 0
    given = torch.stack([share * split, (1 - share) * split, (~split).expand(3, 6)], dim=2)  # p(c|x, a)
    second_stage = given / given.sum(1, keepdim=True)
    of_cluster = (world.logger[..., None] * given).sum(1)
    values = (second_stage * world.f[..., None]).sum(1)[world.x]

    def objective(t):
        batches = (
            ClusterBatch(torch.full_like(world.x, c), of_cluster[world.x, c], world.batch.residual, values)
            for c in range(3)
        )
        return sum(given[world.x, world.a, b.cluster] * potec_objective(first_stage(t)[world.x], b) for b in batches)

    truth = world.true_gradient(lambda t: (first_stage(t)[:, None] * second_stage).sum(2), theta)
    assert_close(world.mean_gradient(objective, theta), truth)

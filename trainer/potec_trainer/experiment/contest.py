"""Trains the methods on one log, and scores them on the truth. They share what the paper has them share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Log
from potec_trainer.clustering.agglomerative import ward_tree
from potec_trainer.clustering.learned import learned_clusters
from potec_trainer.configs.paper import PaperConfig, TrainingConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Indices
from potec_trainer.experiment.labelled import Labelled
from potec_trainer.experiment.oracle import NoisyTruth
from potec_trainer.experiment.problem import Problem
from potec_trainer.experiment.sweeps import BASELINES, Point, Source
from potec_trainer.experiment.synthetic import Synthetic, flipped
from potec_trainer.methods.clusterings import lipschitz_embedding
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import FIRST_STAGES
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.nn.layers import Net
from potec_trainer.nn.scorer import Scorer, context_network
from potec_trainer.policies.policy_gradient import PolicyGradient
from potec_trainer.reward_models.model import RewardModel, RewardPredictor
from potec_trainer.reward_models.network import RewardNetwork

PAPER = PaperConfig()
Recipes = Mapping[str, TrainingConfig]
Policy = Callable[[Indices], Tensor]  # contexts -> [contexts, actions]

DEFAULT_RECIPES: Recipes = {
    "regression": PAPER.regression,
    "ips-pg": PAPER.action_gradient,
    "dr-pg": PAPER.action_gradient,
    "potec-one-stage": PAPER.one_stage,
    **dict.fromkeys(FIRST_STAGES, PAPER.first_stage),
}
# Labels are sparse, and a logger that knows them tries few wrong ones: without pessimism, f thinks well of them all.
LABEL_RECIPES: Recipes = {
    method: replace(recipe, epochs=recipe.epochs // 2, weight_decay=0.1, entropy_bonus=recipe.entropy_bonus and 0.1)
    for method, recipe in {**DEFAULT_RECIPES, "regression": replace(PAPER.regression, pessimism=3.0)}.items()
}
TEMPERATURES = (0.003, 0.03, 0.3)  # of the deviation of f within a context; regression is credited with the best
DRAWS = 4  # for each test context, where the served policy is scored


class Clustered(NamedTuple):
    clusters: ClusterMap
    propensities: NDArray[np.float64]  # pi0(c|x) for the logged rows


class Contest:
    """A result depends on the source, the seed and the recipes, and not on what was asked for before."""

    def __init__(self, source: Source, seed: int, labelled: Labelled | None) -> None:
        self._seed = seed
        self._origin = labelled if source.labelled and labelled else Synthetic(source, seed)
        origin = self._origin
        world = origin.world(source.weak_logger, seed) if isinstance(origin, Labelled) else origin.world()
        self.problem = Problem(world, np.random.default_rng([seed, 1]))
        # The test contexts need encoding too, so they follow the log as rows that nothing is trained on.
        blanks = [Log(world.contexts[row], world.catalogue[0].action, 0.0, 1.0) for row in self.problem.test]
        self.data = from_records([*self.problem.logs, *blanks], world.catalogue)
        self._clustered, self._regression = cache(self._cluster), cache(self._regress)
        self._two_steps = cache(self._regress_in_two_steps)

    def value(self, method: str, point: Point, recipes: Recipes) -> float:
        """The true mean reward of the method's policy, with no exploration."""
        with torch.random.fork_rng():
            if method == "potec":
                return self._served_value(point)
            rewards = self._rewards(method, point, recipes)
            if method.startswith("regression"):
                return max(self._score(self._softmax_of(rewards, temperature)) for temperature in TEMPERATURES)
            recipe = replace(recipes[method], epochs=point.epochs or recipes[method].epochs)
            return self._score(
                self._train(method, point, PolicyGradient(self.data, self.problem.rows, rewards, recipe, self._seed))
            )

    def _train(self, method: str, point: Point, gradient: PolicyGradient) -> Policy:
        clustered = None if method in BASELINES else self._clustered(_clusters_of(point))
        torch.manual_seed(self._seed)
        if clustered is None or method == "potec-one-stage":
            scorer = Scorer.network(self.data, PAPER.network)
            if clustered is None:
                gradient.train_by_action_weights(scorer, doubly_robust=method == "dr-pg")
            else:
                gradient.train_one_stage(scorer, *clustered)
            return lambda rows: scorer.table(self.data, rows, BatchEligibility.of(self.data, rows)).softmax(dim=1)
        first_stage = self._first_stage(method, point, clustered.clusters)
        gradient.train_first_stage(first_stage, *clustered)
        return self._two_stages(first_stage, gradient.f, clustered.clusters)

    def _first_stage(self, method: str, point: Point, clusters: ClusterMap) -> Net:
        if method == "potec-plain":
            return context_network(self.data, len(clusters), PAPER.network)
        rewards = self._two_steps(_clusters_of(point))
        torch.manual_seed(self._seed)
        return FIRST_STAGES[method](self.data, rewards, PAPER.network)

    def _two_stages(self, first_stage: Net, rewards: RewardPredictor, clusters: ClusterMap) -> Policy:
        members = [torch.as_tensor(np.flatnonzero(clusters.of_action == c)) for c in range(len(clusters))]

        def policy(rows: Indices) -> Tensor:
            f = rewards.table(self.data, rows, BatchEligibility.of(self.data, rows))
            best = torch.stack([actions[f[:, actions].argmax(dim=1)] for actions in members], dim=1)
            return torch.zeros_like(f).scatter(1, best, first_stage.apply_to(self.data.contexts, rows).softmax(dim=1))

        return policy

    def _softmax_of(self, rewards: RewardPredictor, temperature: float) -> Policy:
        def policy(rows: Indices) -> Tensor:
            f = rewards.table(self.data, rows, BatchEligibility.of(self.data, rows))
            logits = (f - f.amax(dim=1, keepdim=True)) / (temperature * f.std(dim=1).mean().clamp(min=1e-6))
            return logits.clamp(min=-50).softmax(dim=1)

        return policy

    @torch.no_grad()
    def _score(self, policy: Policy) -> float:
        return self.problem.value(lambda rows: policy(rows).numpy())

    def _rewards(self, method: str, point: Point, recipes: Recipes) -> RewardPredictor:
        origin = self._origin
        if point.errors is not None and isinstance(origin, Synthetic):
            return NoisyTruth(self.problem, self.data, origin.clusters, point.errors, self._seed)
        # On multi-label data the paper gives POTEC a conventional regression too.
        if method in BASELINES or (isinstance(origin, Labelled) and method != "regression-clustered"):
            return self._regression(recipes["regression"])
        return self._two_steps(_clusters_of(point))

    def _regress(self, recipe: TrainingConfig) -> RewardModel:
        torch.manual_seed(self._seed)
        config = replace(PAPER, regression=recipe)
        return RewardNetwork(
            self.data, self.problem.rows, ClusterMap.single(self.data.actions), config, self._seed
        ).fit()

    def _regress_in_two_steps(self, point: Point) -> RewardModel:
        clusters = self._clustered(point).clusters
        torch.manual_seed(self._seed)
        return RewardNetwork(self.data, self.problem.rows, clusters, PAPER, self._seed).fit_in_two_steps()

    def _cluster(self, point: Point) -> Clustered:
        count = min(point.count, len(self.data.actions.ids))
        if isinstance(self._origin, Synthetic):
            clusters = flipped(self._origin.clusters, point.cluster_noise, self._seed)
        elif point.clustering == "agglomerative":
            clusters = self._tree(count)
        else:
            clusters = learned_clusters(self.data, self.problem.rows, self._embedding, count, self._seed)
        return Clustered(clusters, self.problem.cluster_propensities(clusters))

    @cached_property
    def _embedding(self) -> Tensor:
        torch.manual_seed(self._seed)
        return lipschitz_embedding(self.data, self.problem.rows, self._seed)

    @cached_property
    def _tree(self) -> Callable[[int], ClusterMap]:
        assert isinstance(self._origin, Labelled)
        return ward_tree(self._origin.label_vectors(len(self.problem.rows), self._seed), 1, self._seed)

    def _served_value(self, point: Point) -> float:
        """The default method, through its exported model. It is told the clusters where the problem has any."""
        problem, logs, catalogue = self.problem, self.problem.logs, self.problem.world.catalogue
        if isinstance(self._origin, Synthetic):
            clusters, propensities = self._clustered(point)
            names = [clusters.names[cluster] for cluster in clusters.of_action]
            catalogue = [replace(action, cluster=name) for action, name in zip(catalogue, names, strict=True)]
            logs = [
                replace(log, cluster=names[action], cluster_propensity=float(propensity))
                for log, action, propensity in zip(logs, problem.action, propensities, strict=True)
            ]
        model, _ = fit_model(from_records(logs, catalogue), problem.rows, Options(self._seed))
        policy, rng = ModelPolicy(Runtime(model), 0.0), np.random.default_rng(self._seed)
        choices = (policy.consider(problem.world.contexts[row]) for row in problem.test)
        drawn = [[self.data.actions.number[choice.draw(rng).action] for _ in range(DRAWS)] for choice in choices]
        return float(np.take_along_axis(problem.truth, np.array(drawn), axis=1).mean())


def _clusters_of(point: Point) -> Point:
    """Just what fixes the cluster map."""
    return replace(point, errors=None, epochs=None)

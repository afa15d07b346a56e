"""Trains each method on one problem, and gives its true value.

The parts are those of `methods/paper.py` and `methods/baselines.py`. They are composed here once more because an
experiment knows what no log tells: the exact pi0(c|x), the true clusters, and the true rewards.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch

from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec_trainer.clustering.agglomerative import ward_tree
from potec_trainer.clustering.learned import learned_clusters
from potec_trainer.configs.paper import PaperConfig, TrainingConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.experiment.oracle import NoisyOracle, noisy_clusters
from potec_trainer.experiment.policies import softmax_of_logits, softmax_of_rewards, two_stage_policy
from potec_trainer.experiment.problem import Policy, Problem
from potec_trainer.experiment.sweeps import BASELINES, Condition
from potec_trainer.methods.clusterings import lipschitz_embedding
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import FIRST_STAGES
from potec_trainer.nn.scorer import Scorer, context_network
from potec_trainer.policies.policy_gradient import PolicyGradient
from potec_trainer.reward_models.model import RewardModel, RewardPredictor
from potec_trainer.reward_models.network import RewardNetwork
from potec_trainer.simulation.labelled import LabelledWorld
from potec_trainer.simulation.synthetic import SyntheticWorld
from potec_trainer.simulation.world import Floats

Hyperparameters = Mapping[str, TrainingConfig]  # by method

PAPER = PaperConfig()
REGRESSION_TEMPERATURES = (0.003, 0.03, 0.3)  # Regression is credited with the best of these.
SERVED_DRAWS = 4  # for each test context, where the default method is scored


class Clusters(NamedTuple):
    map: ClusterMap
    propensities: Floats  # [rows]: pi0(c|x)


class Comparison:
    """Methods share clusters and reward models, as in the paper. No value depends on what was asked for before it."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self._seed = seed
        self._clusters = cache(self._make_clusters)
        self._regression = cache(self._fit_regression)
        self._two_step_regression = cache(self._fit_two_step_regression)

    def value(self, method: str, condition: Condition, hyperparameters: Hyperparameters) -> float:
        """The true mean reward of the method's policy, with no exploration."""
        problem = self.problem
        with torch.random.fork_rng():
            if method == "potec":
                return self._default_method_value(condition)
            f = self._reward_model(method, condition, hyperparameters["regression"])
            if method.startswith("regression"):
                policies = [softmax_of_rewards(problem.data, f, temperature) for temperature in REGRESSION_TEMPERATURES]
                return max(map(problem.value, policies))
            config = hyperparameters[method]
            config = replace(config, epochs=condition.epochs or config.epochs)
            gradient = PolicyGradient(problem.data, problem.rows, f, config, self._seed)
            train = self._train_two_stages if method in FIRST_STAGES else self._train_softmax
            return problem.value(train(method, condition.for_clustering(), gradient))

    def _train_two_stages(self, method: str, condition: Condition, gradient: PolicyGradient) -> Policy:
        data = self.problem.data
        clusters = self._clusters(condition)
        if method == "potec-plain":
            torch.manual_seed(self._seed)
            first_stage = context_network(data, len(clusters.map), PAPER.network)
        else:
            # These first stages need the action vectors of a fitted model, even where f is an oracle.
            fitted = self._two_step_regression(condition)
            torch.manual_seed(self._seed)
            first_stage = FIRST_STAGES[method](data, fitted, PAPER.network)
        gradient.train_first_stage(first_stage, *clusters)
        return two_stage_policy(data, first_stage, gradient.f, clusters.map)

    def _train_softmax(self, method: str, condition: Condition, gradient: PolicyGradient) -> Policy:
        clusters = None if method in BASELINES else self._clusters(condition)
        torch.manual_seed(self._seed)
        logits = Scorer.network(self.problem.data, PAPER.network)
        if clusters is None:
            gradient.train_by_action_weights(logits, doubly_robust=method == "dr-pg")
        else:
            gradient.train_one_stage(logits, *clusters)
        return softmax_of_logits(self.problem.data, logits)

    def _reward_model(self, method: str, condition: Condition, regression: TrainingConfig) -> RewardPredictor:
        problem = self.problem
        if condition.errors is not None and isinstance(problem.world, SyntheticWorld):
            return NoisyOracle(problem.world, problem.data.reward[problem.rows], condition.errors, self._seed)
        # On multi-label data the paper gives POTEC a conventional regression too.
        if method in BASELINES or (condition.problem.labelled and method != "regression-clustered"):
            return self._regression(regression)
        return self._two_step_regression(condition.for_clustering())

    def _fit_regression(self, config: TrainingConfig) -> RewardModel:
        one_cluster = ClusterMap.single(self.problem.data.actions)
        return self._reward_network(one_cluster, replace(PAPER, regression=config)).fit()

    def _fit_two_step_regression(self, condition: Condition) -> RewardModel:
        return self._reward_network(self._clusters(condition).map, PAPER).fit_in_two_steps()

    def _reward_network(self, clusters: ClusterMap, config: PaperConfig) -> RewardNetwork:
        torch.manual_seed(self._seed)
        return RewardNetwork(self.problem.data, self.problem.rows, clusters, config, self._seed)

    def _make_clusters(self, condition: Condition) -> Clusters:
        problem = self.problem
        count = min(condition.learned_clusters, len(problem.world.catalogue))
        if isinstance(problem.world, SyntheticWorld):
            clusters = noisy_clusters(problem.world, condition.cluster_noise, self._seed)
        elif condition.clustering == "agglomerative":
            clusters = self._cut_ward_tree(count)
        else:
            clusters = learned_clusters(problem.data, problem.rows, self._lipschitz_embedding, count, self._seed)
        return Clusters(clusters, problem.cluster_propensities(clusters))

    @cached_property
    def _lipschitz_embedding(self) -> torch.Tensor:
        torch.manual_seed(self._seed)
        return lipschitz_embedding(self.problem.data, self.problem.rows, self._seed)

    @cached_property
    def _cut_ward_tree(self) -> Callable[[int], ClusterMap]:
        assert isinstance(self.problem.world, LabelledWorld)
        return ward_tree(self.problem.world.label_vectors(self._seed), 1, self._seed)

    def _default_method_value(self, condition: Condition) -> float:
        """Through its exported model, as it would be served. It is told the clusters where the world has any."""
        problem = self.problem
        logs = problem.logs
        catalogue = problem.world.catalogue
        if isinstance(problem.world, SyntheticWorld):
            clusters, propensities = self._clusters(condition)
            names = [clusters.names[cluster] for cluster in clusters.of_action]
            catalogue = [replace(action, cluster=name) for action, name in zip(catalogue, names, strict=True)]
            logs = [
                replace(log, cluster=names[problem.data.action[row]], cluster_propensity=float(propensities[row]))
                for row, log in enumerate(logs)
            ]
        model, _ = fit_model(from_records(logs, catalogue), problem.rows, Options(self._seed))
        policy = ModelPolicy(Runtime(model), 0.0)
        rng = np.random.default_rng(self._seed)
        choices = map(policy.consider, problem.truth.contexts)
        drawn = [choice.draw(rng).action for choice in choices for _ in range(SERVED_DRAWS)]
        return problem.truth.value(problem.world.indices_of(drawn))

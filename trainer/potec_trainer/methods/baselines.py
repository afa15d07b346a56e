"""The paper's three baselines. They use no clusters, and each is served as a softmax over the eligible actions."""

import numpy as np

from potec.errors import InvalidInputError
from potec_trainer.clustering.learned import score_profiles
from potec_trainer.configs.paper import PaperConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.methods.options import Options
from potec_trainer.nn.scorer import Scorer
from potec_trainer.policies.fitted import FittedPolicy, TrainingNotes, softmax_policy
from potec_trainer.policies.policy_gradient import PolicyGradient
from potec_trainer.propensities.logging_policy import LoggingPolicy
from potec_trainer.reward_models.network import RewardNetwork


def fit_regression(
    data: Dataset, rows: Indices, options: Options, _: LoggingPolicy, config: PaperConfig
) -> FittedPolicy:
    """The direct method: a sharp softmax of the predicted rewards."""
    network = _network_without_clusters(data, rows, options, config)
    f = network.fit()
    profiles = score_profiles(data, rows, f.h, f.h.dimension)
    std_within_context = float(profiles.var(dim=0, correction=0).sum().sqrt())
    temperature = config.regression_temperature * max(std_within_context, 1e-3)
    exploration = max(config.softmax_exploration_temperature, config.exploration_temperature / temperature)
    return softmax_policy(data, f, f.h.scaled(1 / temperature), exploration, TrainingNotes(network.curves))


def fit_policy_gradient(
    data: Dataset, rows: Indices, options: Options, _: LoggingPolicy, config: PaperConfig, doubly_robust: bool
) -> FittedPolicy:
    """DR-PG, or else IPS-PG."""
    network = _network_without_clusters(data, rows, options, config)
    f = network.fit()
    logits = Scorer.network(data, config.network)
    gradient = PolicyGradient(data, np.sort(rows), f, config.action_gradient, options.seed)
    curve = gradient.train_by_action_weights(logits, doubly_robust)
    notes = TrainingNotes(network.curves | {"policy": curve})
    return softmax_policy(data, f, logits, config.softmax_exploration_temperature, notes)


def _network_without_clusters(data: Dataset, rows: Indices, options: Options, config: PaperConfig) -> RewardNetwork:
    if options.clusters is not None or options.clustering is not None:
        raise InvalidInputError(f"The method {options.method} uses no clusters. Leave out --clusters and --clustering.")
    return RewardNetwork(data, rows, ClusterMap.single(data.actions), config, options.seed)

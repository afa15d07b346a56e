"""POTEC as Saito, Yao and Joachims (2024) wrote it, and the three variants of their appendix."""

from collections.abc import Callable

import numpy as np

from potec_trainer.configs.paper import NetworkConfig, PaperConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.methods.clusterings import clusters_from_network, requested_clusters
from potec_trainer.methods.options import Options
from potec_trainer.nn.layers import Net
from potec_trainer.nn.scorer import Scorer
from potec_trainer.policies.fitted import FittedPolicy, TrainingNotes, softmax_policy
from potec_trainer.policies.policy_gradient import PolicyGradient
from potec_trainer.propensities.logging_policy import LoggingPolicy
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.network import RewardNetwork

FirstStageFactory = Callable[[Dataset, RewardModel, NetworkConfig], Net]


def fit_two_stages(
    data: Dataset,
    rows: Indices,
    options: Options,
    logging_policy: LoggingPolicy,
    config: PaperConfig,
    make_first_stage: FirstStageFactory,
) -> FittedPolicy:
    """The paper's algorithm: clusters, h from pairs, g from what h leaves, and a first stage by the POTEC gradient."""
    rows = np.sort(rows)
    clusters = requested_clusters(data, rows, options) or clusters_from_network(data, rows, options)
    propensities = logging_policy.cluster_propensities(rows, clusters, options.seed)
    network = RewardNetwork(data, rows, clusters, config, options.seed)
    f = network.fit_in_two_steps()
    first_stage = make_first_stage(data, f, config.network)
    gradient = PolicyGradient(data, rows, f, config.first_stage, options.seed)
    curve = gradient.train_first_stage(first_stage, clusters, propensities.values)
    notes = TrainingNotes(network.curves | {"first_stage": curve}, propensities.sources)
    return FittedPolicy(f, first_stage, f.h, config.exploration_temperature, notes=notes)


def fit_one_stage(
    data: Dataset, rows: Indices, options: Options, logging_policy: LoggingPolicy, config: PaperConfig
) -> FittedPolicy:
    """The same reward model and gradient, for one softmax over all the actions."""
    rows = np.sort(rows)
    clusters = requested_clusters(data, rows, options) or clusters_from_network(data, rows, options)
    propensities = logging_policy.cluster_propensities(rows, clusters, options.seed)
    network = RewardNetwork(data, rows, clusters, config, options.seed)
    f = network.fit_in_two_steps()
    logits = Scorer.network(data, config.network)
    gradient = PolicyGradient(data, rows, f, config.one_stage, options.seed)
    curve = gradient.train_one_stage(logits, clusters, propensities.values)
    notes = TrainingNotes(network.curves | {"policy": curve}, propensities.sources)
    return softmax_policy(data, f, logits, config.softmax_exploration_temperature, notes)

"""The paper's algorithm as written, and the three variants of its appendix."""

from collections.abc import Callable

import numpy as np

from potec.records import Json
from potec_trainer.clustering.learned import learned_clusters
from potec_trainer.clustering.names import requested_clusters
from potec_trainer.data.cluster_propensity import cluster_propensities
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Fitted, Options
from potec_trainer.methods import served
from potec_trainer.methods.first_stages import Gaussian, Pooled, cluster_centres
from potec_trainer.methods.gradients import Clustered, Task, climb_first_stage, climb_one_stage
from potec_trainer.methods.recipe import FIRST_STAGE, ONE_STAGE
from potec_trainer.methods.rewards import RewardModel, regress_in_two_steps
from potec_trainer.methods.scorer import Scorer, context_network
from potec_trainer.networks.nets import Net

FirstStage = Callable[[RewardModel], Net]


def over_clusters(rewards: RewardModel) -> Net:
    return context_network(rewards.data, len(rewards.clusters))


def over_representations(rewards: RewardModel) -> Net:
    return Gaussian(rewards.data, cluster_centres(rewards.representations(), rewards.clusters))


def over_actions(rewards: RewardModel) -> Net:
    return Pooled(rewards.data, rewards.clusters)


def two_stage(first_stage_for: FirstStage, data: Dataset, rows: Indices, options: Options) -> Fitted:
    rows = np.sort(rows)
    rewards, clustered, notes = _prepare(data, rows, options)
    first_stage = first_stage_for(rewards)
    curve = climb_first_stage(first_stage, Task(data, rows, rewards, FIRST_STAGE, options.seed), clustered)
    return served.two_stages(first_stage, rewards, notes | {"curves": {"first_stage": curve}})


def one_stage(data: Dataset, rows: Indices, options: Options) -> Fitted:
    rows = np.sort(rows)
    rewards, clustered, notes = _prepare(data, rows, options)
    policy = Scorer(data)
    curve = climb_one_stage(policy, Task(data, rows, rewards, ONE_STAGE, options.seed), clustered)
    return served.softmax_of_policy(policy, rewards, notes | {"curves": {"policy": curve}})


def _prepare(data: Dataset, rows: Indices, options: Options) -> tuple[RewardModel, Clustered, Json]:
    clusters = requested_clusters(data, rows, options) or learned_clusters(data, rows, options)
    propensities = cluster_propensities(data, rows, clusters, options.seed)
    rewards = regress_in_two_steps(data, rows, clusters, options.seed)
    return rewards, Clustered(clusters, propensities.values), {"cluster_propensity": propensities.sources}

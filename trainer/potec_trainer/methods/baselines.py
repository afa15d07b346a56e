"""The paper's three baselines. They use no clusters, and each is served as a softmax over the eligible actions."""

import numpy as np

from potec.errors import InvalidInputError
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Fitted, Options
from potec_trainer.methods import served
from potec_trainer.methods.gradients import Task, climb_by_actions
from potec_trainer.methods.recipe import BY_ACTIONS
from potec_trainer.methods.rewards import RewardModel, one_cluster, regress
from potec_trainer.methods.scorer import Scorer

TEMPERATURE = 0.02  # of the deviation of the predictions within a context


def regression(data: Dataset, rows: Indices, options: Options) -> Fitted:
    rewards = _regress(data, rows, options)
    deviation = float(rewards.h.profiles(rows).var(dim=0, correction=0).sum().sqrt())
    return served.softmax_of_rewards(rewards, TEMPERATURE * max(deviation, 1e-3))


def policy_gradient(data: Dataset, rows: Indices, options: Options, doubly_robust: bool) -> Fitted:
    rewards, policy = _regress(data, rows, options), Scorer(data)
    curve = climb_by_actions(policy, Task(data, np.sort(rows), rewards, BY_ACTIONS, options.seed), doubly_robust)
    return served.softmax_of_policy(policy, rewards, {"curves": {"policy": curve}})


def _regress(data: Dataset, rows: Indices, options: Options) -> RewardModel:
    if options.clusters is not None or options.clustering is not None:
        raise InvalidInputError(f"The method {options.method} uses no clusters. Leave out --clusters and --clustering.")
    return regress(data, rows, one_cluster(data), options.seed)

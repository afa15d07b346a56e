"""Each kind of trained policy as a table of pi(a|x), from which its true value follows with no sampling."""

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.experiment.problem import Policy
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.nn.layers import Net
from potec_trainer.nn.scorer import Scorer
from potec_trainer.reward_models.model import RewardPredictor


def softmax_of_logits(data: Dataset, logits: Scorer) -> Policy:
    return lambda rows: logits.table(data, rows, BatchEligibility.of(data, rows)).softmax(dim=1)


def softmax_of_rewards(data: Dataset, f: RewardPredictor, temperature: float) -> Policy:
    """`temperature` is a share of f's standard deviation within a context."""

    def policy(rows: Indices) -> Tensor:
        values = f.table(data, rows, BatchEligibility.of(data, rows))
        std_within_context = values.std(dim=1).mean().clamp(min=1e-6)
        logits = (values - values.amax(dim=1, keepdim=True)) / (temperature * std_within_context)
        return logits.clamp(min=-50).softmax(dim=1)  # Lower logits would give denormal numbers, which are slow.

    return policy


def two_stage_policy(data: Dataset, first_stage: Net, f: RewardPredictor, clusters: ClusterMap) -> Policy:
    """A cluster by the first stage, and then its best action by f."""
    members = [torch.as_tensor(np.flatnonzero(clusters.of_action == cluster)) for cluster in range(len(clusters))]

    def policy(rows: Indices) -> Tensor:
        values = f.table(data, rows, BatchEligibility.of(data, rows))
        best_actions = torch.stack([actions[values[:, actions].argmax(dim=1)] for actions in members], dim=1)
        cluster_probabilities = first_stage.apply_to(data.contexts, rows).softmax(dim=1)
        return torch.zeros_like(values).scatter(1, best_actions, cluster_probabilities)

    return policy

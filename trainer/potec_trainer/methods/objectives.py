"""The objectives of the paper's other gradients. Each gives a value a row; the gradient of their mean is the estimator.

The appendix multiplies the residual by the score of the logged action, which is biased even under local correctness.
Here it multiplies the score of the logged cluster. docs/paper.md has the working.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from potec_trainer.learning.objective import ClusterBatch, potec_objective


class ActionBatch(NamedTuple):
    action: Tensor  # [rows]: the logged action
    propensity: Tensor  # [rows]: pi0(a|x)
    residual: Tensor  # [rows]: r - f(x, a); r itself for IPS
    value: Tensor | None  # [rows, actions]: f; None for IPS
    selected: Tensor | None = None  # [rows, actions]: the selector's set; None for every action


def action_objective(policy: Tensor, batch: ActionBatch, clip: float = torch.inf) -> Tensor:
    """IPS-PG and DR-PG, for a policy [rows, actions]. With a selector the weight is pi(a|x, a selected) / pi0(a|x)."""
    logged = batch.action[:, None]
    weight = policy.gather(1, logged).squeeze(1) / batch.propensity
    if batch.selected is not None:
        mass = (policy.detach() * batch.selected).sum(dim=1).clamp(min=1e-12)
        weight = weight * batch.selected.gather(1, logged).squeeze(1) / mass
    # The clip is on the weight in the gradient. On the value, it would leave a good action no pull beyond the clip.
    corrected = weight / (weight.detach() / clip).clamp(min=1) * batch.residual
    return corrected if batch.value is None else corrected + (policy * batch.value).sum(dim=1)


def one_stage_objective(policy: Tensor, value: Tensor, of_action: Tensor, batch: ClusterBatch) -> Tensor:
    """POTEC for a policy [rows, actions] with no second stage. `value` is f, and stands in for the batch's values."""
    masses = cluster_masses(policy, of_action, batch.cluster_value.shape[1])
    correction = potec_objective(masses, batch._replace(cluster_value=torch.zeros_like(masses)))
    return correction + (policy * value).sum(dim=1)


def cluster_masses(policy: Tensor, of_action: Tensor, clusters: int) -> Tensor:
    """[rows, clusters]: pi(c|x), the sum of pi(a|x) over the cluster."""
    return policy.new_zeros(len(policy), clusters).scatter_add(1, of_action.expand_as(policy), policy)


def cluster_values(value: Tensor, of_action: Tensor, clusters: int) -> Tensor:
    """[rows, clusters]: f of the action that the second stage takes. g is level within a cluster, so f ranks as h."""
    lowest = value.new_full((len(value), clusters), -torch.inf)
    return lowest.scatter_reduce(1, of_action.expand_as(value), value, "amax")

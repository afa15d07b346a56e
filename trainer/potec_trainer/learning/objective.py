"""The POTEC objective (Saito, Yao and Joachims, 2024)."""

from typing import NamedTuple

from torch import Tensor


class ClusterBatch(NamedTuple):
    cluster: Tensor  # [rows]: the logged action's cluster
    cluster_propensity: Tensor  # [rows]: pi0(c|x)
    residual: Tensor  # [rows]: r - f(x, a)
    cluster_value: Tensor  # [rows, clusters]: f(x, the action that the second stage takes there)


def potec_objective(first_stage: Tensor, batch: ClusterBatch) -> Tensor:
    """Each row's value of a first-stage policy [rows, clusters]. The gradient of their mean is the POTEC estimator."""
    weight = first_stage.gather(1, batch.cluster[:, None]).squeeze(1) / batch.cluster_propensity
    return weight * batch.residual + (first_stage * batch.cluster_value).sum(dim=1)

"""The appendix's two other first stages. Each gives the clusters' logits, so a propensity has a closed form."""

import torch
from torch import Tensor, nn

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset
from potec_trainer.methods.objectives import cluster_masses
from potec_trainer.methods.scorer import Scorer, context_network
from potec_trainer.networks.graph import Graph
from potec_trainer.networks.nets import Inputs, Net

SMALLEST_MASS = torch.tensor(1e-30)


class Gaussian(Net):
    """Option 1: a normal distribution over the actions' representations, with a learned mean and width.

    Its mass over a cluster's region has no closed form. So it is put on the clusters' centres instead: a cluster's
    probability is in proportion to the density at its centre.
    """

    centres: Tensor

    def __init__(self, data: Dataset, centres: Tensor) -> None:
        super().__init__()
        self.mean = context_network(data, centres.shape[1])
        self.log_precision = nn.Parameter(torch.zeros(()))
        self.register_buffer("centres", centres)

    def _log_density(self) -> tuple[Tensor, Tensor]:
        """As a linear function of the mean, leaving out what is the same for every cluster."""
        precision = self.log_precision.exp()
        return precision * self.centres.T, -precision * (self.centres**2).sum(dim=1) / 2

    def forward(self, x: Inputs) -> Tensor:
        weight, bias = self._log_density()
        return torch.addmm(bias, self.mean(x), weight)

    def nodes(self, graph: Graph) -> str:
        return graph.op("Gemm", self.mean.write(graph), *self._log_density())


class Pooled(Net):
    """Option 2: a softmax over the actions, by their representations. A cluster has the mass of its actions."""

    def __init__(self, data: Dataset, clusters: ClusterMap) -> None:
        super().__init__()
        self.scorer, self.count = Scorer(data), len(clusters)
        self.of_action = torch.as_tensor(clusters.of_action).long()

    def forward(self, x: Inputs) -> Tensor:
        policy = (self.scorer.query(x) @ self.scorer.catalogue().T).softmax(dim=1)
        return (cluster_masses(policy, self.of_action, self.count) + SMALLEST_MASS).log()

    def nodes(self, graph: Graph) -> str:
        query = self.scorer.query.write(graph)
        policy = graph.op("Softmax", graph.op("MatMul", query, self.scorer.catalogue().T), axis=1)
        zeros = graph.op("MatMul", query, torch.zeros(self.scorer.own.shape[1], self.count))
        columns = graph.op("Expand", self.of_action, graph.op("Shape", policy))
        masses = graph.op("ScatterElements", zeros, columns, policy, axis=1, reduction="add")
        return graph.op("Log", graph.op("Add", masses, SMALLEST_MASS))


def cluster_centres(representations: Tensor, clusters: ClusterMap) -> Tensor:
    """The clusters' mean representations, whitened so that one width of the Gaussian suits every direction."""
    of_action = torch.as_tensor(clusters.of_action).long()
    sums = representations.new_zeros(len(clusters), representations.shape[1]).index_add(0, of_action, representations)
    centres = sums / of_action.bincount(minlength=len(clusters)).clamp(min=1)[:, None]
    whitened = torch.linalg.svd(centres - centres.mean(dim=0), full_matrices=False).U
    scaled: Tensor = whitened * len(clusters) ** 0.5 / whitened.shape[1] ** 0.25
    return scaled

"""The three first stages of Saito, Yao and Joachims (2024). Each gives the clusters' logits [rows, clusters]."""

import torch
from torch import Tensor, nn

from potec_trainer.clustering.learned import cluster_centres
from potec_trainer.configs.paper import NetworkConfig
from potec_trainer.data.dataset import Dataset
from potec_trainer.nn.layers import Inputs, Net
from potec_trainer.nn.onnx_graph import Graph
from potec_trainer.nn.scorer import Scorer, context_network
from potec_trainer.objectives import cluster_probabilities
from potec_trainer.reward_models.model import RewardModel

MIN_PROBABILITY = torch.tensor(1e-30)  # keeps the logarithm finite


def softmax_over_clusters(data: Dataset, f: RewardModel, config: NetworkConfig) -> Net:
    """The main text's first stage: a network with an output for each cluster."""
    return context_network(data, len(f.g.clusters), config)


class GaussianOverEmbeddings(Net):
    """The appendix's option 1: a normal distribution over the actions' embeddings, with a learned mean and width.

    Its mass over a cluster's region has no closed form, and a propensity needs one. So a cluster's probability is in
    proportion to the density at its centre.
    """

    def __init__(self, data: Dataset, f: RewardModel, config: NetworkConfig) -> None:
        super().__init__()
        self.centres = _whitened_centres(data, f)  # [clusters, dimension]
        self.mean = context_network(data, self.centres.shape[1], config)
        self.log_precision = nn.Parameter(torch.zeros(()))

    def _log_density(self) -> tuple[Tensor, Tensor]:
        """The weight and bias of a linear function of the mean, leaving out what is the same for every cluster."""
        precision = self.log_precision.exp()
        return precision * self.centres.T, -precision * (self.centres**2).sum(dim=1) / 2

    def forward(self, x: Inputs) -> Tensor:
        weight, bias = self._log_density()
        return torch.addmm(bias, self.mean(x), weight)

    def nodes(self, graph: Graph) -> str:
        return graph.op("Gemm", self.mean.write(graph), *self._log_density())


def _whitened_centres(data: Dataset, f: RewardModel) -> Tensor:
    """Whitening lets one width of the Gaussian suit every direction."""
    count = len(f.g.clusters)
    cluster_of = torch.as_tensor(f.g.clusters.of_action).long()
    # An action's embedding is all that f knows of it: its vector in h, and its cluster's in g.
    embeddings = torch.cat([f.h.catalogue(data), f.g.net.weight.T[cluster_of]], dim=1)
    centres = cluster_centres(embeddings, cluster_of, count)
    whitened = torch.linalg.svd(centres - centres.mean(dim=0), full_matrices=False).U
    scaled: Tensor = whitened * count**0.5 / whitened.shape[1] ** 0.25
    return scaled


class SoftmaxOverActions(Net):
    """The appendix's option 2: a softmax over the actions, in which a cluster has the probability of its actions."""

    def __init__(self, data: Dataset, f: RewardModel, config: NetworkConfig) -> None:
        super().__init__()
        self.data = data
        self.scorer = Scorer.network(data, config)
        self.count = len(f.g.clusters)
        self.cluster_of = torch.as_tensor(f.g.clusters.of_action).long()

    def forward(self, x: Inputs) -> Tensor:
        policy = (self.scorer.context(x) @ self.scorer.catalogue(self.data).T).softmax(dim=1)
        return (cluster_probabilities(policy, self.cluster_of, self.count) + MIN_PROBABILITY).log()

    def nodes(self, graph: Graph) -> str:
        query = self.scorer.context.write(graph)
        policy = graph.op("Softmax", graph.op("MatMul", query, self.scorer.catalogue(self.data).T), axis=1)
        zeros = graph.op("MatMul", query, torch.zeros(self.scorer.dimension, self.count))
        columns = graph.op("Expand", self.cluster_of, graph.op("Shape", policy))
        probabilities = graph.op("ScatterElements", zeros, columns, policy, axis=1, reduction="add")
        return graph.op("Log", graph.op("Add", probabilities, MIN_PROBABILITY))

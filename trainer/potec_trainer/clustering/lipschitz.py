"""An embedding of the actions in which the predicted reward is Lipschitz, so near actions have near rewards."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.clustering.learned import cluster_count, logged_mass
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.fitted import Options
from potec_trainer.methods.recipe import REWARDS
from potec_trainer.methods.rewards import RewardModel, one_cluster, weighted_mean
from potec_trainer.methods.stopping import descend_to_best

PENALTY = 10.0  # on the square of a slope's excess over 1


def lipschitz_clusters(data: Dataset, rows: Indices, options: Options) -> ClusterMap:
    embedding = lipschitz_embedding(data, rows, options.seed)
    return balanced_clusters(embedding, logged_mass(data, rows), cluster_count(data, options), options.seed)


def lipschitz_embedding(data: Dataset, rows: Indices, seed: int) -> NDArray[np.float32]:
    return lipschitz_model(data, rows, seed).h.catalogue().numpy()


def lipschitz_model(data: Dataset, rows: Indices, seed: int) -> RewardModel:
    """f is linear in the embedding, so the length of a context's query is its exact Lipschitz constant there."""
    model = RewardModel(data, rows, one_cluster(data))

    def loss(batch: Indices) -> Tensor:
        excess = (model.h.queries(batch).norm(dim=1) - 1).relu()
        return weighted_mean(model.residual(batch) ** 2 + PENALTY * excess**2, data, batch)

    descend_to_best("Embedding", model, model.penalised(loss, rows), data, rows, REWARDS, seed)
    return model.freeze()

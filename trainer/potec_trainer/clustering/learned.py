"""The clustering named `learned`: balanced clusters of actions that score alike in the same contexts."""

import numpy as np
import torch
from torch import Tensor

from potec.model import Model
from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.configs.default import ClusteringConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import CHUNK_ROWS, chunks, subsample
from potec_trainer.nn.scorer import Scorer

SAMPLE_CONTEXTS = 5000


def score_profiles(data: Dataset, rows: Indices, scorer: Scorer, dimension: int) -> Tensor:
    """[actions, dimension]: the distance of two is the root mean square, over contexts, of their scores' difference."""
    axes = main_axes(scorer.queries(data, subsample(rows, SAMPLE_CONTEXTS)), dimension)
    return torch.cat([scorer.vectors(data, part) @ axes for part in chunks(np.arange(len(data.actions.ids)))])


def main_axes(queries: Tensor, dimension: int) -> Tensor:
    """[columns, dimension]: the directions in which the queries [rows, columns] are longest, scaled by that length."""
    moments, axes = torch.linalg.eigh((queries.T @ queries / len(queries)).double())
    scaled: Tensor = axes * moments.clamp(min=0).sqrt()
    return scaled.float()[:, -dimension:]


def usual_cluster_count(data: Dataset, fineness: float, config: ClusteringConfig) -> int:
    actions = max(data.actions.served, 2)
    min_count, max_count = config.clusters
    return int(np.clip(round(fineness * actions**0.5), min(actions, min_count), max_count))


def learned_clusters(data: Dataset, rows: Indices, vectors: Tensor, count: int, seed: int) -> ClusterMap:
    """`vectors` is [actions, dimension]."""
    logged_rows = np.bincount(data.action[rows], minlength=len(vectors))
    return balanced_clusters(vectors.cpu().numpy(), logged_rows, count, seed)


def inherited_clusters(data: Dataset, previous: Model, vectors: Tensor, config: ClusteringConfig) -> ClusterMap | None:
    """An earlier model's learned map, if it still covers most actions. The others join the nearest centre."""
    if previous.manifest.given_clusters:
        return None
    names = previous.manifest.clusters
    cluster_of = dict(zip(previous.actions, previous.cluster.tolist(), strict=True))
    cluster = torch.tensor([cluster_of.get(name, -1) for name in data.actions.ids])
    known = cluster >= 0
    if known.float().mean() < config.min_inherited_share or len(cluster[known].unique()) < len(names):
        return None
    centres = cluster_centres(vectors[known], cluster[known], len(names))
    nearest = [torch.cdist(part, centres).argmin(dim=1) for part in vectors[~known].split(CHUNK_ROWS)]
    cluster[~known] = torch.cat(nearest)
    return ClusterMap(names, cluster.cpu().numpy().astype(np.int32))


def inertia(vectors: Tensor, clusters: ClusterMap) -> float:
    """The sum of the squared distances from the clusters' centres."""
    cluster = torch.as_tensor(clusters.of_action).long()
    return float(((vectors - cluster_centres(vectors, cluster, len(clusters))[cluster]) ** 2).sum())


def cluster_centres(vectors: Tensor, cluster: Tensor, count: int) -> Tensor:
    """[clusters, dimension]: the means of the vectors [actions, dimension], by their cluster [actions]."""
    sizes = torch.bincount(cluster, minlength=count).clamp(min=1)
    return torch.zeros(count, vectors.shape[1]).index_add(0, cluster, vectors) / sizes[:, None]

"""The cluster map, where the user gives none."""

import math

import numpy as np
import torch
from torch import Tensor

from potec.model import Model
from potec_trainer.clustering.balanced import balanced_clusters
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.learning.bases import principal_values
from potec_trainer.learning.cluster_effect import FEW_CLUSTERS, fit_cluster_effect
from potec_trainer.learning.lesson import Lesson, clearly_positive, thinned
from potec_trainer.learning.regrouping import centres_of, regroup, whitening
from potec_trainer.learning.scorer import Scorer, chunks
from potec_trainer.networks.nets import Joined, Linear, Mapped, Net

# Times the root of the catalogue's size. g needs large clusters to find any that explain rewards. Otherwise small ones
# are better: the first stage explores among the clusters' best actions, and that way has more to try.
COARSE, FINE = 1, 4
MOST_CLUSTERS = 1024
COMPONENTS = 24
CLEARLY_TIGHTER = 0.5  # of the scores' variance inside the clusters
COVERED = 0.8
QUICK_CLUSTER = 2000  # actions; a cluster no larger than this is never too slow to score


def similar_clusters(
    lesson: Lesson, rows: Indices, scorer: Scorer, count: int | None, previous: Model | None, fineness: float
) -> ClusterMap:
    """Balanced clusters of actions that score alike in the same contexts.

    The previous model's map is kept unless the new one is clearly tighter, since its logged pi0(c|x) then hold.
    """
    data = lesson.data
    axes = _axes(scorer.queries(data, thinned(rows, 5000)))
    vectors = torch.cat([scorer.vectors(data, part) @ axes for part in chunks(np.arange(len(data.actions.ids)))])
    mass = np.bincount(data.action[rows], minlength=len(vectors))
    served = max(data.actions.served, 2)  # where they are few, each action is a cluster, and has a g of its own
    usual = min(max(round(fineness * math.sqrt(served)), min(served, FEW_CLUSTERS)), MOST_CLUSTERS)
    new = balanced_clusters(vectors.cpu().numpy(), mass, count or usual, lesson.seed)
    old = _inherited(data, previous, vectors)
    if old is None or (len(old) != count if count else not usual / 2 <= len(old) <= 2 * usual):
        return new
    return new if _scatter(vectors, new) < CLEARLY_TIGHTER * _scatter(vectors, old) else old


def _axes(queries: Tensor) -> Tensor:
    """After this matrix, the distance of two vectors is the typical difference of their scores."""
    moments, axes = torch.linalg.eigh((queries.T @ queries / len(queries)).double())
    scaled: Tensor = (axes * moments.clamp(min=0).sqrt()).float()
    return scaled[:, -COMPONENTS:]


def _inherited(data: Dataset, previous: Model | None, vectors: Tensor) -> ClusterMap | None:
    """A learned map that still covers most actions. The others join the cluster whose centre is nearest."""
    if previous is None or previous.manifest.given_clusters:
        return None
    known, names = dict(zip(previous.actions, previous.cluster.tolist(), strict=True)), previous.manifest.clusters
    cluster = torch.tensor([known.get(name, -1) for name in data.actions.ids])
    old = cluster >= 0
    if old.float().mean() < COVERED or len(cluster[old].unique()) < len(names):
        return None
    centres = centres_of(vectors[old], cluster[old], len(names))
    cluster[~old] = torch.cat([torch.cdist(part, centres).argmin(dim=1) for part in vectors[~old].split(8192)])
    return ClusterMap(names, cluster.cpu().numpy().astype(np.int32))


def _scatter(vectors: Tensor, clusters: ClusterMap) -> float:
    cluster = torch.as_tensor(clusters.of_action).long()
    return float(((vectors - centres_of(vectors, cluster, len(clusters))[cluster]) ** 2).sum())


def explaining_clusters(
    lesson: Lesson, learn: Indices, check: Indices, start: ClusterMap, scorer: Scorer, rival: Tensor
) -> tuple[ClusterMap, Scorer] | None:
    """Clusters whose g alone predicts the check rows better than `rival`, a level for each of them. Often none do.

    With them comes a scorer that scores 0, and whose vectors let the service place a new action among them.
    """
    data, base = lesson.data, lesson.likelihood.base
    net = _traits(data, scorer)
    traits = net.apply_to(data.actions.features, np.arange(len(data.actions.ids)))
    clusters = regroup(lesson, learn, start, traits)
    if clusters is None or np.bincount(clusters.of_action).max() > max(QUICK_CLUSTER, 8 * len(traits) / len(start)):
        return None
    effect = fit_cluster_effect(lesson, learn, clusters, torch.full((len(learn),), base))
    if not clearly_positive(lesson.losses(check, rival) - lesson.losses(check, base + effect.logged(data, check)), 1):
        return None
    _, whiten = whitening(traits, torch.as_tensor(clusters.of_action).long(), len(clusters))
    silent = Linear.constant(data.context_encoder, torch.zeros(len(whiten)))
    return clusters, Scorer(silent, Mapped(net, whiten), torch.zeros(1, len(whiten)).expand(len(traits), -1))


def _traits(data: Dataset, scorer: Scorer) -> Net:
    """An action's features in a few numbers: its values, and the main components of what the scorer makes of all."""
    features, some = data.actions.features, thinned(np.arange(len(data.actions.ids)), 20_000)
    axes = principal_values(data.action_encoder, features, some, COMPONENTS)
    values = Linear(axes, None, torch.zeros(axes.shape[1]))
    if data.action_encoder.vocabulary == 1:
        return values
    vectors = scorer.action.apply_to(features, some)
    main = torch.linalg.svd(vectors - vectors.mean(dim=0), full_matrices=False).Vh[:8].T
    return Joined(values, Mapped(scorer.action, main / (vectors @ main).std(dim=0, correction=0).max().clamp(min=1e-6)))

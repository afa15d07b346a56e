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
from potec_trainer.learning.cluster_effect import fit_cluster_effect
from potec_trainer.learning.lesson import Lesson, clearly_positive, thinned
from potec_trainer.learning.regrouping import regroup, whitening
from potec_trainer.learning.scorer import Scorer, chunks
from potec_trainer.networks.nets import Joined, Linear, Mapped, Net

MOST_CLUSTERS = 1024
COMPONENTS = 24
QUICK_CLUSTER = 2000  # actions; a cluster no larger than this is never too slow to score


def similar_clusters(lesson: Lesson, rows: Indices, scorer: Scorer, count: int | None) -> ClusterMap:
    """Balanced clusters of actions that score alike in the same contexts."""
    data = lesson.data
    count = count or min(round(math.sqrt(max(data.actions.served, 4))), MOST_CLUSTERS)
    axes = _axes(scorer.queries(data, thinned(rows, 5000)))
    vectors = torch.cat([scorer.vectors(data, part) @ axes for part in chunks(np.arange(len(data.actions.ids)))])
    mass = np.bincount(data.action[rows], minlength=len(vectors))
    return balanced_clusters(vectors.cpu().numpy(), mass, count, lesson.seed)


def _axes(queries: Tensor) -> Tensor:
    """After this matrix, the distance of two vectors is the typical difference of their scores."""
    moments, axes = torch.linalg.eigh((queries.T @ queries / len(queries)).double())
    scaled: Tensor = (axes * moments.clamp(min=0).sqrt()).float()
    return scaled[:, -COMPONENTS:]


def inherited_clusters(data: Dataset, previous: Model | None, count: int | None) -> ClusterMap | None:
    """The live model's learned map, if it still covers the catalogue. Its logged cluster propensities then hold."""
    if previous is None or previous.manifest.given_clusters or previous.manifest.method != "potec":
        return None
    known = dict(zip(previous.actions, previous.cluster.tolist(), strict=True))
    of_action = np.array([known.get(name, -1) for name in data.actions.ids], np.int32)
    names = previous.manifest.clusters
    if (of_action < 0).any() or count not in (None, len(names)):
        return None
    return ClusterMap(names, of_action)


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

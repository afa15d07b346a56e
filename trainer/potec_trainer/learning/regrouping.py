"""Clustering again after regression: each action moves to the cluster whose g explains its rewards best.

An action is judged by regressions that left its rows out, or it would always prefer the cluster that it is in. Its
features have a say too, and the only say where it has no rows.
"""

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Indices
from potec_trainer.learning.cluster_effect import Ridge, Sums, basis_for
from potec_trainer.learning.lesson import Lesson, thinned
from potec_trainer.progress import task

FOLDS = 3
SWEEPS = 10
MOST_ROWS = 60_000
SETTLED = 0.02  # the share of rows that changed cluster in a sweep
WORTH_IT = 0.1  # the share of the rewards' variance that g must explain after the first sweep


def regroup(lesson: Lesson, rows: Indices, start: ClusterMap, traits: Tensor) -> ClusterMap | None:
    """`traits` [action, any] describe the actions by their features. None where clusters explain too little."""
    data, rows, rng = lesson.data, thinned(rows, MOST_ROWS), np.random.default_rng(lesson.seed)
    basis = basis_for(data, rows, len(start))
    x, y, weight = basis.apply_to(data.contexts, rows), lesson.target(rows), lesson.weight(rows)
    y = (y - y.mean()) / y.std().clamp(min=1e-6)
    logged, action = torch.as_tensor(data.action[rows]).long().unique(return_inverse=True)
    cluster, own_traits, ridge = torch.as_tensor(start.of_action).long()[logged], traits[logged], Ridge(basis.groups)
    with task("Clusters", SWEEPS) as advance:
        for _ in range(SWEEPS):
            before, fold, error = cluster.clone(), torch.as_tensor(rng.integers(FOLDS, size=len(logged))), 0.0
            for number in range(FOLDS):
                out, sums = fold[action] == number, Sums(len(start), x.shape[1])
                sums.add(x[~out], y[~out], weight[~out], cluster[action[~out]])
                ridge.tune(sums, 1 if number == 0 else 0)
                errors = weight[out, None] * (y[out, None] - x[out] @ ridge.solve(sums).T) ** 2
                missed = errors.gather(1, cluster[action[out], None])
                error += float(missed.sum()) / len(rows)
                cost = torch.zeros(len(logged), len(start)).index_add(0, action[out], errors)
                belief = _belief(own_traits, cluster, len(start), own_traits) - cost / (2 * missed.mean().nan_to_num(1))
                cluster = torch.where(fold == number, belief.argmax(dim=1), cluster)
            if 1 - error < WORTH_IT:
                return None
            advance(1)
            if (before != cluster)[action].float().mean() < SETTLED:
                break
    placed = torch.cat([_belief(own_traits, cluster, len(start), part).argmax(dim=1) for part in traits.split(8192)])
    return ClusterMap.numbered(placed.index_copy(0, logged, cluster).cpu().numpy())


def centres_of(vectors: Tensor, cluster: Tensor, count: int) -> Tensor:
    sizes = torch.bincount(cluster, minlength=count).clamp(min=1)
    return torch.zeros(count, vectors.shape[1]).index_add(0, cluster, vectors) / sizes[:, None]


def whitening(traits: Tensor, cluster: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The clusters' centres, and the matrix after which traits scatter around them equally in all directions."""
    centres = centres_of(traits, cluster, count)
    scatter = traits - centres[cluster]
    variances, axes = torch.linalg.eigh(scatter.T @ scatter / len(traits))
    return centres, axes / (variances.clamp(min=0) + 0.05 * traits.var(dim=0, correction=0).mean() + 1e-6).sqrt()


def _belief(traits: Tensor, cluster: Tensor, count: int, asked: Tensor) -> Tensor:
    """log P(cluster | traits) up to a constant, by linear discriminant analysis."""
    centres, whiten = whitening(traits, cluster, count)
    centres = centres @ whiten
    return asked @ whiten @ centres.T - (centres**2).sum(dim=1) / 2 + torch.bincount(cluster, minlength=count).log()

"""g: a Bayesian ridge regression for each cluster, with the penalties that maximise the evidence (MacKay, 1992)."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.learning.bases import Polynomial
from potec_trainer.learning.lesson import Lesson, clearly_positive, thinned
from potec_trainer.learning.scorer import chunks
from potec_trainer.networks.nets import Mapped

FEW_CLUSTERS, FEW_ROWS = 16, 1000
MOST_COLUMNS = 400
MOST_CELLS = 8_000_000  # clusters * columns ** 2
MOST_ROWS = 1_000_000
TUNING_ROUNDS = 8


class Sums:
    """All that the regressions need to know of the rows."""

    def __init__(self, clusters: int, columns: int) -> None:
        self.gram = torch.zeros(clusters, columns, columns, dtype=torch.float64)
        self.moment = torch.zeros(clusters, columns, dtype=torch.float64)
        self.squares, self.rows = 0.0, 0

    def add(self, x: Tensor, y: Tensor, weight: Tensor, cluster: Tensor) -> None:
        order = cluster.argsort(stable=True)
        root = weight[order].sqrt()
        present, sizes = (part.tolist() for part in cluster[order].unique_consecutive(return_counts=True))
        xs, ys = (x[order] * root[:, None]).split(sizes), (y[order] * root).split(sizes)
        for index, own_x, own_y in zip(present, xs, ys, strict=True):
            self.gram[index] += own_x.T @ own_x
            self.moment[index] += own_y @ own_x
        self.squares += float(weight @ y**2)
        self.rows += len(y)


class Ridge:
    """The prior variance of each group of columns, and the noise, which all clusters share."""

    def __init__(self, groups: Tensor, variance: float = 0.03) -> None:
        """`variance` is what each group explains, before tuning."""
        self.groups, self.noise = groups, 1.0
        self.variances = variance / torch.bincount(groups).double()

    def solve(self, sums: Sums) -> Tensor:
        """[cluster, column]"""
        return torch.cholesky_solve(sums.moment[:, :, None], self._factor(sums))[:, :, 0].float()

    def tune(self, sums: Sums, rounds: int) -> None:
        for _ in range(rounds):
            inverse = torch.cholesky_inverse(self._factor(sums))
            mean = (inverse @ sums.moment[:, :, None])[:, :, 0]
            penalty = self.noise / self.variances[self.groups]
            determined = (1 - inverse.diagonal(dim1=1, dim2=2) * penalty).clamp(min=0).sum(dim=0)
            squares, freedom = (torch.bincount(self.groups, part) for part in ((mean**2).sum(dim=0), determined))
            self.variances = (squares / (freedom + 0.5)).clamp(1e-9, 10)
            residual = sums.squares - float((mean * sums.moment).sum() + (mean**2 * penalty).sum())
            self.noise = max(residual / max(sums.rows - float(determined.sum()), 1), 1e-3)

    def _factor(self, sums: Sums) -> Tensor:
        # The Gram matrices were multiplied in single precision; the last term outweighs their rounding.
        diagonal = self.noise / self.variances[self.groups] + 1e-4 * sums.gram.diagonal(dim1=1, dim2=2)
        factor: Tensor = torch.linalg.cholesky(sums.gram + torch.diag_embed(diagonal))
        return factor


@dataclass(frozen=True)
class ClusterEffect:
    clusters: ClusterMap
    net: Mapped  # [rows, clusters]

    def logged(self, data: Dataset, rows: Indices) -> Tensor:
        """g for each row's own cluster."""
        parts = []
        for part in chunks(rows):
            cluster = torch.as_tensor(self.clusters.of_action[data.action[part]])
            basis, weight = self.net.inner.apply_to(data.contexts, part), self.net.weight.detach().T[cluster]
            parts.append((basis * weight).sum(dim=1) + self.net.bias.detach()[cluster])
        return torch.cat(parts)


def basis_for(data: Dataset, rows: Indices, clusters: int) -> Polynomial:
    columns = int(np.clip((MOST_CELLS / clusters) ** 0.5, 6, MOST_COLUMNS))
    return Polynomial(data.context_encoder, data.contexts, thinned(rows, 20_000), columns)


def fit_cluster_effect(lesson: Lesson, rows: Indices, clusters: ClusterMap, level: Tensor) -> ClusterEffect:
    """What is left to explain when the rows are at this level already. Newton's method handles the link."""
    data, likelihood = lesson.data, lesson.likelihood
    basis = basis_for(data, rows, len(clusters))
    kept = thinned(np.arange(len(rows)), MOST_ROWS)
    kept = kept[np.argsort(clusters.of_action[data.action[rows[kept]]], kind="stable")]
    # With few rows, tuning would narrow a narrow prior to 0 however strong the effect.
    ridge = Ridge(basis.groups, max(0.03, min(1, FEW_ROWS / len(rows))))
    weights = torch.zeros(len(clusters), len(basis.groups))
    for _ in range(3):
        sums = Sums(*weights.shape)
        for part in chunks(kept):
            x = basis.apply_to(data.contexts, rows[part])
            cluster = torch.as_tensor(clusters.of_action[data.action[rows[part]]])
            effect = (x * weights[cluster]).sum(dim=1)
            now = level[part] + effect
            slope = likelihood.slope(now).clamp(min=0.2 * float(likelihood.slope(torch.tensor(likelihood.base))))
            working = effect + (lesson.target(rows[part]) - likelihood.mean(now)) / slope
            sums.add(x, working, lesson.weight(rows[part]) * slope, cluster)
        ridge.tune(sums, TUNING_ROUNDS)
        weights = ridge.solve(sums)
        if likelihood.link == "identity" or (x * weights[cluster]).sum(dim=1).sub(effect).abs().mean() < 0.2:
            break
    return ClusterEffect(clusters, Mapped(basis, weights.T.contiguous()))


def proven_cluster_effect(
    lesson: Lesson, rows: Indices, held: NDArray[np.bool_], clusters: ClusterMap, level: Tensor
) -> ClusterEffect:
    """g, or 0 unless it predicts held-out rows: the best of many clusters is where its noise would show most.

    Among few clusters that risk is small, and g stays unless it does harm.
    """
    kept, check = torch.as_tensor(held), rows[held]
    trial = fit_cluster_effect(lesson, rows[~held], clusters, level[~kept])
    effect = trial.logged(lesson.data, check)
    gains = lesson.losses(check, level[kept]) - lesson.losses(check, level[kept] + effect)
    if clearly_positive(gains, 1 if len(clusters) > FEW_CLUSTERS else -1):
        return fit_cluster_effect(lesson, rows, clusters, level)
    return ClusterEffect(clusters, Mapped(trial.net.inner, torch.zeros_like(trial.net.weight)))

"""pi1: a softmax over the clusters' values, corrected by the POTEC gradient.

A cold softmax collapses on a few clusters before it has learned anything. This one starts from what the reward model
believes, and the gradient moves it where the cluster-weighted residuals disagree.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.data.dataset import Indices
from potec_trainer.descent import Schedule, descend
from potec_trainer.learning.action_effect import ActionEffect
from potec_trainer.learning.blend import likeliest_weights
from potec_trainer.learning.cluster_effect import ClusterEffect
from potec_trainer.learning.leaders import cluster_bests
from potec_trainer.learning.lesson import clearly_positive
from potec_trainer.learning.objective import ClusterBatch, potec_objective

SMALLEST_PROPENSITY = 0.005  # of a cluster; it clips the weights at 200
TRUST = 0.3  # the weight of the divergence from the starting policy, beside the regret of a soft choice
SOFT_REGRET = 0.3  # the gradient works on a policy this soft, since a sharp one has none
CAUTIOUS_STEP = 0.25
EXCLUDED = -1e9


@dataclass(frozen=True)
class Evidence:
    """What the first stage learns from, row by row."""

    basis: Tensor  # [rows, columns]
    start: Tensor  # [rows, clusters]: g + the best score; minus infinity for a cluster that was not eligible
    batch: ClusterBatch
    weight: Tensor

    def value(self, rows: Tensor, logits: Tensor) -> Tensor:
        batch = ClusterBatch(*(part[rows] for part in self.batch))
        return self.weight[rows] * potec_objective(logits.softmax(dim=1), batch)


@dataclass(frozen=True)
class Correction:
    weight: Tensor  # [columns, clusters]: times the basis, it is added to the clusters' values
    step: float  # the share of the gradient's way that was kept
    curve: list[float]


def gather_evidence(
    rows: Indices, h: ActionEffect, g: ClusterEffect, leader: NDArray[np.bool_], pi0: NDArray[np.float64]
) -> Evidence:
    lesson, data = h.lesson, h.lesson.data
    scores, values = cluster_bests(data, rows, g.clusters, leader, h.score, h.h)
    effects = g.net.apply_to(data.contexts, rows)
    cluster = torch.as_tensor(g.clusters.of_action[data.action[rows]]).long()
    own = torch.arange(len(rows)), cluster
    start = h.trust * effects + scores
    offset, score = h.offset(rows), h.trust * effects[own] + h.score.logged(data, rows)
    # The logged cluster was eligible, even if none of its leaders was.
    start[own] = torch.where(start[own].isfinite(), start[own], score)
    if h.trust < 1:  # f is the score, fitted to the rewards, or the gradient would lead back to what was distrusted
        base, slope = likeliest_weights(lesson, rows, offset, torch.stack([torch.ones(len(rows)), score], dim=1))
        logged, best = base + slope * score, base + slope * start.nan_to_num(neginf=0)
    else:
        logged = h.h.logged(data, rows)
        values[own] = torch.where(scores[own].isfinite(), values[own], logged)
        logged, best = effects[own] + logged, effects + values
    batch = ClusterBatch(
        cluster,
        torch.as_tensor(pi0).float().clamp(min=SMALLEST_PROPENSITY),
        lesson.target(rows) - lesson.likelihood.mean(offset + logged),
        lesson.likelihood.mean(offset[:, None] + best),
    )
    return Evidence(g.net.inner.apply_to(data.contexts, rows), start, batch, torch.as_tensor(data.weight[rows]))


def climb(evidence: Evidence, held: NDArray[np.bool_], seed: int) -> Correction:
    """Follows the POTEC gradient inside a trust region. The `held` rows only judge how far to go.

    With fewer rows than coefficients, it moves each cluster's constant alone, which is the basis's first column.
    """
    count, columns = evidence.basis.shape
    basis = evidence.basis if count >= columns * evidence.start.shape[1] else evidence.basis[:, :1]
    soft = temperature(evidence.start, SOFT_REGRET)
    start = (evidence.start / soft).clamp(min=EXCLUDED).log_softmax(dim=1)
    values = evidence.batch.cluster_value
    regrets = (values.gather(1, start.argmax(dim=1, keepdim=True)) - values).abs()
    unit = float((start.exp() * regrets).sum(dim=1).mean().clamp(min=1e-4))
    shift = torch.nn.Linear(basis.shape[1], start.shape[1], bias=False)
    torch.nn.init.zeros_(shift.weight)

    def loss(indices: Indices) -> Tensor:
        rows = torch.as_tensor(indices)
        logits = (start[rows] + shift(basis[rows])).log_softmax(dim=1)
        divergence: Tensor = (logits.exp() * (logits - start[rows])).sum(dim=1)
        return (TRUST * divergence - evidence.value(rows, logits) / unit).mean()

    schedule = Schedule(4, 1024, 0.1 / columns**0.5)  # the constants alone go no faster, or they follow the noise
    curve = descend("First stage", shift, loss, np.flatnonzero(~held), schedule, seed)
    with torch.no_grad():
        rows = torch.as_tensor(np.flatnonzero(held))
        moved = shift(basis[rows])
        # Judged as it will be served, which is far sharper.
        none, cautious, whole = (evidence.value(rows, 4 * (start[rows] + s * moved)) for s in (0, CAUTIOUS_STEP, 1))
        step = 1.0 if clearly_positive(whole - cautious) else CAUTIOUS_STEP * (not clearly_positive(none - cautious, 1))
        weight = torch.nn.functional.pad(shift.weight, (0, columns - basis.shape[1]))
        return Correction(step * soft * weight.T, step, curve)


def temperature(values: Tensor, regret: float, worth: Tensor | None = None) -> float:
    """At which a softmax of the values loses this share of what the best cluster has over the average one.

    The loss is counted in `worth`, which by default is the values.
    """
    some = slice(None, None, max(1, len(values) // 2000))
    values, worth = values[some], (values if worth is None else worth)[some]
    best, eligible = values.argmax(dim=1, keepdim=True), values.isfinite()
    spreads, gaps = ((each.gather(1, best) - each).where(eligible, 0) for each in (values, worth))
    spread, whole = (float((each.sum(dim=1) / eligible.sum(dim=1)).mean()) for each in (spreads, gaps))
    if not spread > 1e-6:
        return 1.0
    low, high = 1e-3 * spread, 10 * spread
    for _ in range(16):
        middle = (low * high) ** 0.5
        lost = float(((values / middle).softmax(dim=1) * gaps).sum(dim=1).mean())
        low, high = (middle, high) if lost < regret * whole else (low, middle)
    return low

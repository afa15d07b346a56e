"""Weighs the regression against the retrieval score, on rows that neither has seen."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Indices
from potec_trainer.learning.lesson import Lesson, clearly_positive, thinned
from potec_trainer.learning.retrieval import success
from potec_trainer.learning.scorer import Scorer, chunks

# By which retrieval must win, on imported rows and on the service's own. Its later choices were learned from the
# rewards of earlier rows, so by copying them retrieval seems to predict those that are held out.
ERRORS = 2.5, 6.0
LARGEST_WEIGHT = 100.0
MOST_SCORES = 100_000_000  # rows * actions


class Blend(NamedTuple):
    intercept: float
    regression: float
    retrieval: float


def calibrate(lesson: Lesson, rows: Indices, offset: Tensor, regression: Tensor, retrieval: Tensor) -> Blend | None:
    """The blend that predicts the rewards best. None unless retrieval clearly adds to the regression."""
    columns = torch.stack([torch.ones(len(rows)), regression, retrieval], dim=1)
    both, alone = (_newton(lesson, rows, offset, columns[:, :count]) for count in (3, 2))
    gains = lesson.losses(rows, offset + columns[:, :2] @ alone) - lesson.losses(rows, offset + columns @ both)
    errors = float(np.interp(lesson.data.provenance.gathered(rows).mean(), (0, 1), ERRORS))
    return Blend(*both.tolist()) if both[2] > 0 and clearly_positive(gains, errors) else None


def regression_share(lesson: Lesson, rows: Indices, regression: Scorer, retrieval: Scorer) -> float:
    """How much of the regression to keep for choosing.

    What predicts the logged actions' rewards best need not choose best: a logger that knew more than the log holds
    makes an action look good wherever it is chosen. So each share's choices are valued by importance weighting.
    The service's own rows have no say: it knew nothing more, and they would favour whatever copies its last model.
    """
    data, served = lesson.data, np.arange(lesson.data.actions.served)
    rows = rows[(success(lesson, rows) > 0).cpu().numpy() & (data.offer[rows] < 0) & ~data.provenance.gathered(rows)]
    rows = thinned(rows, MOST_SCORES // max(len(served), 1))
    if not len(rows) or not len(served):
        return 1.0
    shares, hits = (1.0, 0.3, 0.0), []
    vectors = regression.vectors(data, served), retrieval.vectors(data, served)
    for part in chunks(rows, max(1, 4_000_000 // len(served))):
        first, second = regression.queries(data, part) @ vectors[0].T, retrieval.queries(data, part) @ vectors[1].T
        chosen = torch.stack([(share * first + second).argmax(dim=1) for share in shares])
        hits.append(chosen == torch.as_tensor(data.action[part]))
    weights = torch.as_tensor(1 / data.propensity[rows]).float().clamp(max=LARGEST_WEIGHT)
    values = torch.cat(hits, dim=1) * weights * success(lesson, rows)
    best = int(values.sum(dim=1).argmax())
    return shares[best] if values[best].sum() > values[0].sum() else 1.0


def consolation(lesson: Lesson, rows: Indices) -> Scorer | None:
    """Where rewards have two levels but vary a little around them: what each action earns beside its successes.

    It is put in logits by the sigmoid's slope at the typical chance of a good action: one that the logger was sure of.
    """
    data, likelihood = lesson.data, lesson.likelihood
    if likelihood.link != "sigmoid":
        return None
    rest = (data.reward[rows] - likelihood.offset) / likelihood.scale - likelihood.target(data.reward[rows])
    if rest.std() < 1e-6:
        return None
    counts, sums = (np.bincount(data.action[rows], part, len(data.actions.ids)) for part in (None, rest))
    between = float((sums**2).sum() - (rest**2).sum()) / max(float((counts * (counts - 1)).sum()), 1)
    if not 0 < between < rest.var():
        return None
    means = sums / (counts + (rest.var() - between) / between)
    chance = np.clip(np.average(likelihood.target(data.reward[rows]), weights=data.propensity[rows]), 0.05, 0.5)
    return Scorer.by_action(data, torch.as_tensor(means / (chance * (1 - chance))).float())


def _newton(lesson: Lesson, rows: Indices, offset: Tensor, columns: Tensor) -> Tensor:
    """Maximum likelihood, drawn a little toward the regression as it is."""
    likelihood, weight, target = lesson.likelihood, lesson.weight(rows), lesson.target(rows)
    prior = torch.eye(columns.shape[1])[1]
    weights = prior.clone()
    for _ in range(25):
        level = offset + columns @ weights
        gradient = columns.T @ (weight * (likelihood.mean(level) - target)) + weights - prior
        curvature = columns.T @ (columns * (weight * likelihood.slope(level))[:, None]) + torch.eye(len(prior))
        step = torch.linalg.solve(curvature.double(), gradient.double()).float()
        weights -= step / (columns @ step).abs().mean().clamp(min=1)
    return weights

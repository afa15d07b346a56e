"""Weighs the regression against the retrieval score, on rows that neither has seen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Indices
from potec_trainer.learning.lesson import Lesson, clearly_positive
from potec_trainer.learning.retrieval import success
from potec_trainer.learning.scorer import Scorer

# By which retrieval must win, on imported rows and on the service's own. Its later choices were learned from the
# rewards of earlier rows, so by copying them retrieval seems to predict those that are held out.
ERRORS = 2.5, 6.0
FEWEST_SUCCESSES = 10
PROPENSITY_POWER = -0.5  # at -1 a few rows decide
CREDIT = 0.15, 0.45  # of what just one score explains, the regression's part at which none or all of it is kept


class Blend(NamedTuple):
    intercept: float
    regression: float
    retrieval: float


def calibrate(lesson: Lesson, rows: Indices, offset: Tensor, regression: Tensor, retrieval: Tensor) -> Blend | None:
    """The blend that predicts the rewards best. None unless retrieval clearly adds to the regression."""
    columns = torch.stack([torch.ones(len(rows)), regression, retrieval], dim=1)
    both, alone = (likeliest_weights(lesson, rows, offset, columns[:, :count]) for count in (3, 2))
    gains = lesson.losses(rows, offset + columns[:, :2] @ alone) - lesson.losses(rows, offset + columns @ both)
    errors = float(np.interp(lesson.data.provenance.gathered(rows).mean(), (0, 1), ERRORS))
    return Blend(*both.tolist()) if both[2] > 0 and clearly_positive(gains, errors) else None


def regression_share(lesson: Lesson, rows: Indices, offset: Tensor, regression: Tensor, retrieval: Tensor) -> float:
    """How much of the regression to keep for choosing.

    What predicts the logged actions' rewards best need not choose best: a logger that knew more than the model makes
    an action look good wherever it is chosen. So the two scores are compared again, with more weight on the rows that
    the logger seldom chose. Valuing their choices by importance weighting would rest on too few rows.
    The service's own rows have no say: they would favour whatever copies its last model.
    """
    data = lesson.data
    imported = ~data.provenance.gathered(rows)
    rows, kept = rows[imported], torch.as_tensor(imported)
    if (success(lesson, rows) > 0).sum() < FEWEST_SUCCESSES:
        return 1.0
    rarity, weights = data.propensity[rows] ** PROPENSITY_POWER, np.zeros_like(lesson.weights)
    weights[rows] = lesson.weights[rows] * rarity.clip(max=np.quantile(rarity, 0.99))
    lesson, offset = replace(lesson, weights=weights / weights[rows].mean()), offset[kept]

    def loss(*scores: Tensor) -> float:
        columns = torch.stack([torch.ones(len(rows)), *(score[kept] for score in scores)], dim=1)
        return float(lesson.losses(rows, offset + columns @ likeliest_weights(lesson, rows, offset, columns)).mean())

    both = loss(regression, retrieval)
    by_regression, by_retrieval = max(loss(retrieval) - both, 0), loss(regression) - both
    if by_retrieval <= 0:
        return 1.0
    return float(np.interp(by_regression / (by_regression + by_retrieval), CREDIT, (0, 1)))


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


def likeliest_weights(lesson: Lesson, rows: Indices, offset: Tensor, columns: Tensor) -> Tensor:
    """Maximum likelihood, drawn a little toward the second column as it is. The first is the constant."""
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

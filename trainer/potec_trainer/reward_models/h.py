"""h of the default method: the sum of a regression, retrieval where that helps, and each action's residual bias."""

from dataclasses import dataclass

import numpy as np
import torch

from potec_trainer.data.dataset import Indices
from potec_trainer.nn.scorer import Scorer, sum_of
from potec_trainer.reward_models.blend import Blend
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.training_set import TrainingSet


@dataclass(frozen=True)
class SecondStage:
    """Takes the action of a cluster with the highest score.

    The score is h, but it may trust the regression less, and may hold an exploration bonus. It has h's action vectors.
    """

    score: Scorer
    regression_share: float = 1.0  # of the regression in the score; the first stage keeps as much of g


def combine_h(regression: RewardModel, blend: Blend | None, *extra: Scorer | None) -> tuple[RewardModel, SecondStage]:
    """The reward model whose h is the sum of these parts, and the second stage that chooses by it."""
    others = [scorer for scorer in extra if scorer is not None]
    if blend is None:
        h = sum_of(regression.h, *others)
        return regression.with_parts(h=h), SecondStage(h)
    h = sum_of(blend.scorer(regression.h), *others)
    f = regression.with_parts(h=h, intercept_shift=blend.intercept)
    score = sum_of(blend.scorer(regression.h, blend.regression_share), *others)
    return f, SecondStage(score, blend.regression_share)


def residual_biases(training: TrainingSet, rows: Indices) -> Scorer | None:
    """What each action earns beside its successes, where rewards lie near two values but not exactly on them.

    The Bernoulli targets round that part away. Here it is each action's mean, shrunk by empirical Bayes.
    """
    data = training.data
    likelihood = training.likelihood
    if likelihood.link != "sigmoid":
        return None
    target = likelihood.target(data.reward[rows])
    # A freak reward lies beyond the reach of any rounding, and counts as no more than its target.
    residual = (data.reward[rows] - likelihood.offset) / likelihood.scale - target
    residual[np.abs(residual) > 1] = 0
    if residual.std() < 1e-6:
        return None

    counts = np.bincount(data.action[rows], minlength=len(data.actions.ids))
    sums = np.bincount(data.action[rows], residual, minlength=len(data.actions.ids))
    # The mean product of two residuals of one action estimates the variance between actions.
    pairs = max(float((counts * (counts - 1)).sum()), 1)
    between_variance = float((sums**2).sum() - (residual**2).sum()) / pairs
    if not 0 < between_variance < residual.var():
        return None
    means = sums / (counts + (residual.var() - between_variance) / between_variance)

    # h is in logits. The sigmoid's slope is taken at the success rate of the actions that the logging policy favoured.
    favoured_rate = np.average(target, weights=data.propensity[rows])
    rate = np.clip(favoured_rate, *training.config.blend.residual_bias_rate)
    return Scorer.of_biases(data, torch.as_tensor(means / (rate * (1 - rate))).float())

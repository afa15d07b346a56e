"""h of the default method: the sum of a regression, retrieval where that helps, and each action's residual bias."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.event_scores import EventScores
from potec_trainer.nn.scorer import Scorer, sum_of
from potec_trainer.reward_models.blend import Blend
from potec_trainer.reward_models.events import ScorerWithEvents, dense_event_features
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.training_set import TrainingSet

MAX_LOSS = 1e4  # in standard deviations; single precision could not hold the other scores beside a larger one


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


def add_choosing_part(
    data: Dataset, f: RewardModel, second_stage: SecondStage, part: Scorer, logged: Tensor | float = 0.0
) -> tuple[RewardModel, SecondStage]:
    """See `RewardModel.with_choosing_part`."""
    return f.with_choosing_part(data, part, logged), replace(second_stage, score=sum_of(second_stage.score, part))


def yield_to_events(training: TrainingSet, rows: Indices, second_stage: SecondStage) -> SecondStage:
    """Beside events, what the rewards taught chooses only as far as they are many.

    The regression learns its own priors, and a handful of lucky clicks can widen those enough to overrule the events.
    """
    if training.data.next_action is None:
        return second_stage
    information = training.likelihood.base_curvature * len(rows)
    share = information / (information + training.config.event_information)
    return SecondStage(second_stage.score.scaled(share), share * second_stage.regression_share)


def add_events(
    data: Dataset, rows: Indices, f: RewardModel, second_stage: SecondStage, events: EventScores | None
) -> tuple[RewardModel, SecondStage]:
    """Moves the events' dot product from the offset into h and the score. No other part can be added after it."""
    if events is None:
        return f, second_stage
    logged = torch.zeros(len(data))
    logged[rows] = dense_event_features(data, events, rows).sum(dim=1)
    f = f.with_parts(h=ScorerWithEvents(data, f.h, events))
    f.logged_terms = f.terms(np.arange(len(data))) - logged
    return f, replace(second_stage, score=ScorerWithEvents(data, second_stage.score, events))


def residual_biases(training: TrainingSet, rows: Indices) -> Scorer | None:
    """What each action earns beside its targets: what Bernoulli ones round away, and Gaussian ones clip off.

    It is the action's mean difference between reward and target, shrunk by empirical Bayes.
    """
    data = training.data
    likelihood = training.likelihood
    if likelihood.link == "exp":
        return None
    target = likelihood.target(data.reward[rows])
    residual = likelihood.scaled(data.reward[rows]) - target
    if likelihood.link == "identity":
        # Far losses that befall one action more than once are its own failures, and no freaks.
        capped_loss = (data.reward[rows] - likelihood.reward_range[0]).clip(max=0) / likelihood.scale
        losses_of_action = np.bincount(data.action[rows], capped_loss < 0)[data.action[rows]]
        residual += np.where(losses_of_action > 1, capped_loss, 0).clip(min=-MAX_LOSS)
    if residual.std() < 1e-6:
        return None
    overall = residual.mean()
    residual -= overall

    counts = np.bincount(data.action[rows], minlength=len(data.actions.ids))
    sums = np.bincount(data.action[rows], residual, minlength=len(data.actions.ids))
    # The mean product of two residuals of one action estimates the variance between actions. That understates it
    # where one action has most of the rows, and the usual analysis of variance does not.
    pairs = max(float((counts * (counts - 1)).sum()), 1)
    by_pairs = float((sums**2).sum() - (residual**2).sum()) / pairs
    excess_squares = (sums**2 / counts.clip(1)).sum() - (np.count_nonzero(counts) - 1) * residual.var()
    by_analysis = float(excess_squares / max(len(rows) - (counts**2).sum() / len(rows), 1))
    between_variance = min(max(by_pairs, by_analysis, 0), residual.var())
    reliability = counts * between_variance / (counts * between_variance + residual.var() - between_variance + 1e-12)
    means = overall + reliability * sums / counts.clip(1)
    if likelihood.link == "identity":
        return Scorer.of_biases(data, torch.as_tensor(means).float())

    # h is in logits. The sigmoid's slope is taken at the success rate of the actions that the logging policy favoured.
    favoured_rate = np.average(target, weights=data.propensity[rows])
    rate = np.clip(favoured_rate, *training.config.blend.residual_bias_rate)
    return Scorer.of_biases(data, torch.as_tensor(means / (rate * (1 - rate))).float())

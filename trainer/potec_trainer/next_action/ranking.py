"""Weighs the embeddings' score, popularity and the history's terms, on subjects that none of them was fitted to.

This is stacking by a conditional logit model (McFadden, 1974), fitted by Newton's method. The softmax's sum over the
catalogue is estimated by importance sampling.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec.history import FEATURES, RECENT_NEIGHBOUR_FEATURE
from potec_trainer.configs.next_action import RankingConfig
from potec_trainer.data.event_scores import EventScores
from potec_trainer.data.events import Indices
from potec_trainer.next_action.moments import Moments, WeightedDraws

MAX_NEWTON_STEPS = 15
MAX_HALVINGS = 10
# The weights of popularity, of the embeddings' score and of the history's features, where no subject says otherwise.
PRIOR_WEIGHTS = np.append([1, 1], np.eye(FEATURES)[RECENT_NEIGHBOUR_FEATURE] / 2).astype(np.float32)


def decision_moments(moments: Moments, count: int, config: RankingConfig, rng: np.random.Generator) -> Indices:
    """Moments with a history, drawn as requests are likely to come: mostly between baskets, and from many subjects."""
    later = np.flatnonzero(~moments.is_first)
    if not len(later):
        return later
    size = moments.basket_sizes[moments.basket[later]]
    # A larger basket has more ways to be guessed right, so more depends on the moment before it.
    weight = np.sqrt(size) * np.where(moments.opens_basket[later], 1, config.weight_within_basket / size)
    subject = moments.events.subject[later]
    weight /= np.sqrt(np.bincount(subject, weight))[subject]
    return WeightedDraws(later, weight)(count, rng)


def with_weights(scores: EventScores, weights: NDArray[np.float32]) -> EventScores:
    """`weights` are laid out as `PRIOR_WEIGHTS`. The first two scale what is there, and the others replace it."""
    column_weights = np.full(len(scores.sequence.bias), weights[1])
    column_weights[0] = weights[0]
    sequence = scores.sequence
    sequence = replace(sequence, weights=sequence.weights * column_weights, bias=sequence.bias * column_weights)
    return replace(scores, sequence=sequence, history=replace(scores.history, weights=weights[2:]))


def fit_weights(
    scores: EventScores, held_out: Moments, config: RankingConfig, rng: np.random.Generator
) -> NDArray[np.float32]:
    available = int((~held_out.is_first).sum())
    moments = decision_moments(held_out, min(config.moments, 4 * available), config, rng)
    if not len(moments):
        return PRIOR_WEIGHTS
    targets = held_out.targets(moments.repeat(config.targets), rng).reshape(len(moments), -1)
    histories = held_out.events.histories(moments)
    target_features, negative_features, log_chances = [], [], []
    for history, dense, own_targets in zip(histories, scores.dense_scores(histories), targets, strict=True):
        known = history[history >= 0].tolist()
        negatives, chance = _draw_negatives(scores, known, dense, config.negatives, rng)
        actions = np.concatenate([own_targets, negatives])
        popularity = scores.vectors[actions, 0]
        features = np.column_stack([popularity, dense[actions] - popularity, scores.history.features(known, actions)])
        target_features.append(features[: config.targets].mean(axis=0))
        negative_features.append(features[config.targets :])
        log_chances.append(np.log(chance, dtype=np.float32))
    return _maximise_likelihood(
        torch.as_tensor(np.array(target_features)),
        torch.as_tensor(np.array(negative_features)),
        torch.as_tensor(np.array(log_chances)),
        observations=min(len(moments), available),
    )


def _draw_negatives(
    scores: EventScores, history: list[int], dense: NDArray[np.float32], count: int, rng: np.random.Generator
) -> tuple[Indices, NDArray[np.float64]]:
    """Actions and their chances, from an even mixture of the dense softmax, the neighbours and the history itself."""
    chance = np.exp(dense - dense.max()).astype(np.float64)
    chance /= chance.sum()
    rows, sums = scores.history.sums(history)
    for part in (sums.recent_similarity, sums.repeats):
        chance[rows] += part / max(part.sum(), 1e-12)
    negatives = WeightedDraws(np.arange(len(chance)), chance)(count, rng)
    return negatives, chance[negatives] / chance.sum()


def _maximise_likelihood(
    targets: Tensor, negatives: Tensor, log_chances: Tensor, observations: int
) -> NDArray[np.float32]:
    """The features are [moments, weights] and [moments, negatives, weights]. Each weight's prior has the variance 1."""
    prior = torch.as_tensor(PRIOR_WEIGHTS)
    target_mean = targets.mean(dim=0)

    def loss_of(weights: Tensor) -> float:
        log_totals = (negatives @ weights - log_chances).logsumexp(dim=1)
        return float(log_totals.mean() - target_mean @ weights + ((weights - prior) ** 2).sum() / 2 / observations)

    weights, loss = prior, loss_of(prior)
    for _ in range(MAX_NEWTON_STEPS):
        probabilities = (negatives @ weights - log_chances).softmax(dim=1)[..., None]
        expected = (probabilities * negatives).sum(dim=1)
        deviations = ((negatives - expected[:, None]) * probabilities.sqrt()).flatten(0, 1)
        gradient = expected.mean(dim=0) - target_mean + (weights - prior) / observations
        hessian = deviations.T @ deviations / len(targets) + torch.eye(len(prior)) / observations
        step = torch.linalg.solve(hessian.double(), gradient.double()).float()
        # A whole step can overshoot, so it is halved until the loss falls. If none does, the weights have converged.
        tried = (weights - step / 2**halvings for halvings in range(MAX_HALVINGS))
        better = next((each for each in tried if loss_of(each) < loss), None)
        if better is None:
            break
        weights, loss = better, loss_of(better)
    fitted: NDArray[np.float32] = weights.numpy()
    return fitted

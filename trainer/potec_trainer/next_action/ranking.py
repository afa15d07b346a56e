"""Weighs the embeddings' score, popularity and the history's terms, on subjects that none of them was fitted to.

This is stacking by a conditional logit model (McFadden, 1974), fitted by Newton's method. The softmax's sum over the
catalogue is estimated by importance sampling.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from potec.history import FEATURES, RECENT_NEIGHBOUR_FEATURE
from potec.sequence import SequenceModel
from potec_trainer.configs.next_action import RankingConfig
from potec_trainer.data.event_scores import EventScores
from potec_trainer.data.events import Indices
from potec_trainer.next_action.moments import Moments, WeightedDraws
from potec_trainer.nn.newton import minimise_by_newton

MAX_NEWTON_STEPS = 15
# The weights of popularity, of the embeddings' score and of the history's features, where no subject says otherwise.
PRIOR_WEIGHTS = np.append([1, 1], np.eye(FEATURES)[RECENT_NEIGHBOUR_FEATURE] / 2).astype(np.float32)


class _Choices(NamedTuple):
    """A softmax's data: at each moment, the features of some options and of what was taken."""

    options: Tensor  # [moments, options, weights]
    log_chances: Tensor  # [moments, options]: of having been drawn as an option
    taken: Tensor  # [moments, weights], times the mass
    mass: Tensor  # [moments]: how much each counts

    @classmethod
    def of(cls, *columns: ArrayLike) -> "_Choices":
        return cls(*(torch.as_tensor(np.array(column, np.float32)) for column in columns))

    def scaled(self, factor: float) -> "_Choices":
        return self._replace(taken=factor * self.taken, mass=factor * self.mass)

    def loss(self, weights: Tensor) -> float:
        log_totals = (self.options @ weights - self.log_chances).logsumexp(dim=1)
        return float((self.mass * log_totals - self.taken @ weights).mean())

    def derivatives(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's gradient and Hessian."""
        probabilities = (self.options @ weights - self.log_chances).softmax(dim=1)[..., None]
        expected = (probabilities * self.options).sum(dim=1)
        deviations = (self.options - expected[:, None]) * (self.mass[:, None, None] * probabilities).sqrt()
        gradient = (self.mass[:, None] * expected - self.taken).mean(dim=0)
        return gradient, deviations.flatten(0, 1).T @ deviations.flatten(0, 1) / len(self.mass)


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
    scaled = (getattr(scores.sequence, name) * column_weights for name in SequenceModel.ARRAYS)
    sequence = SequenceModel(scores.sequence.path, *scaled)
    return replace(scores, sequence=sequence, history=replace(scores.history, weights=weights[2:]))


def fit_weights(
    scores: EventScores, held_out: Moments, config: RankingConfig, rng: np.random.Generator
) -> NDArray[np.float32]:
    """`scores` have the weight 1 for popularity and for the embeddings."""
    available = int((~held_out.is_first).sum())
    moments = decision_moments(held_out, min(config.moments, 4 * available), config, rng)
    if not len(moments):
        return PRIOR_WEIGHTS
    observations = min(len(moments), available)
    targets = held_out.targets(moments.repeat(config.targets), rng).reshape(len(moments), -1)
    histories = held_out.events.histories(moments)
    of_catalogue = _catalogue_choices(scores, histories, targets, config.negatives, rng)
    weights = _maximise_likelihood([of_catalogue], PRIOR_WEIGHTS, observations)

    # Only the first few places are ever shown, so the weights are then refitted to the order among those.
    size = held_out.basket_sizes[held_out.basket[moments]]
    of_shortlist = _shortlist_choices(scores, weights, histories, targets, np.sqrt(size), config.shortlist)
    return _maximise_likelihood([of_shortlist, of_catalogue.scaled(config.catalogue_share)], weights, observations)


def _features(
    scores: EventScores, history: list[int], dense: NDArray[np.float32], actions: Indices
) -> NDArray[np.float32]:
    """[actions, weights]"""
    popularity = scores.vectors[actions, 0]
    return np.column_stack([popularity, dense[actions] - popularity, scores.history.features(history, actions)])


def _catalogue_choices(
    scores: EventScores, histories: NDArray[np.int32], targets: NDArray[np.int32], count: int, rng: np.random.Generator
) -> _Choices:
    """Each moment's choice from the whole catalogue, for which `count` drawn actions stand."""
    options, log_chances, taken = [], [], []
    for history, dense, own_targets in zip(histories, scores.dense_scores(histories), targets, strict=True):
        known = history[history >= 0].tolist()
        negatives, chance = _draw_negatives(scores, known, dense, count, rng)
        features = _features(scores, known, dense, np.concatenate([negatives, own_targets]))
        options.append(features[:count].copy())
        log_chances.append(np.log(chance))
        taken.append(features[count:].mean(axis=0))
    return _Choices.of(options, log_chances, taken, np.ones(len(histories)))


def _shortlist_choices(
    scores: EventScores,
    weights: NDArray[np.float32],
    histories: NDArray[np.int32],
    targets: NDArray[np.int32],
    moment_weights: NDArray[np.float64],
    length: int,
) -> _Choices:
    """Each moment's choice among the actions that these weights rank first, as far as it fell on one of them."""
    length = min(length, len(scores.vectors))
    ranked = with_weights(scores, weights).scores(histories)
    options, shares = [], []
    for history, dense, score, own_targets in zip(
        histories, scores.dense_scores(histories), ranked, targets, strict=True
    ):
        shortlist = np.argpartition(score, -length)[-length:]
        options.append(_features(scores, history[history >= 0].tolist(), dense, shortlist))
        shares.append((shortlist[:, None] == own_targets).mean(axis=1))
    masses = np.array(shares) * moment_weights[:, None]  # [moments, length]
    taken = (masses[..., None] * options).sum(axis=1)
    return _Choices.of(options, np.zeros(masses.shape), taken, masses.sum(axis=1))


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


def _maximise_likelihood(parts: list[_Choices], start: NDArray[np.float32], observations: int) -> NDArray[np.float32]:
    """Each weight has a prior of variance 1 around its start."""
    prior = torch.as_tensor(start)

    def loss_of(weights: Tensor) -> float:
        return sum(part.loss(weights) for part in parts) + float(((weights - prior) ** 2).sum()) / 2 / observations

    def derivatives(weights: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = (weights - prior) / observations, torch.eye(len(prior)) / observations
        for part in parts:
            own_gradient, own_hessian = part.derivatives(weights)
            gradient, hessian = gradient + own_gradient, hessian + own_hessian
        return gradient, hessian

    fitted: NDArray[np.float32] = minimise_by_newton(loss_of, derivatives, prior, MAX_NEWTON_STEPS).numpy()
    return fitted

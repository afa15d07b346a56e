"""Where each action has many rows, a neural network joins the factorisation, if it predicts the validation rows better.

A factorisation is hard to beat on sparse logs. On a rich table it cannot draw the boundaries that a network can.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.data.dataset import Indices
from potec_trainer.nn.layers import MLP, Linear
from potec_trainer.nn.scorer import Scorer, sum_of
from potec_trainer.nn.training_loop import Curve, Schedule, minimise
from potec_trainer.nn.validation import significantly_positive
from potec_trainer.objectives import regression_loss
from potec_trainer.reward_models.factorised import Factorisation
from potec_trainer.reward_models.matches import match_features
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.training_set import TrainingSet


@dataclass(frozen=True)
class Stack:
    """The regression's weights, as the validation rows set them."""

    intercept: float = 0.0
    factorisation_weight: float = 1.0
    network_weight: float = 0.0
    network: Scorer | None = None
    contrast_weight: float = 0.0  # with which that network was trained

    def apply(self, factorisation: RewardModel) -> RewardModel:
        if self == Stack():
            return factorisation
        parts = [factorisation.h.scaled(self.factorisation_weight)]
        if self.network is not None:
            parts.append(self.network.scaled(self.network_weight))
        return factorisation.with_parts(h=sum_of(*parts), intercept_shift=self.intercept)

    def refitted(self, training: TrainingSet, rows: Indices) -> "Stack":
        """With the same weights, and any network fitted anew on these rows."""
        if self.network is None:
            return self
        return replace(self, network=_fit_network(training, rows, self.contrast_weight))


@dataclass(frozen=True)
class Draft:
    """The regression, as it is fitted without the validation rows."""

    factorisation: Factorisation
    stack: Stack
    curve: Curve

    @classmethod
    def of(cls, training: TrainingSet, rows: Indices, train: Indices, validation: Indices) -> "Draft":
        factorisation = Factorisation(training, rows, match_features(training, rows))
        curve = factorisation.fit(train)
        return cls(factorisation, _fit_stack(training, train, validation, factorisation.reward_model()), curve)

    def reward_model(self) -> RewardModel:
        return self.stack.apply(self.factorisation.reward_model())


def _fit_stack(training: TrainingSet, train: Indices, validation: Indices, factorisation: RewardModel) -> Stack:
    """`factorisation` was fitted on `train`."""
    data = training.data
    config = training.config.network
    offset = factorisation.logged_offset(data, validation)
    scores = factorisation.h.logged(data, validation)
    weights, alone = training.calibrate(validation, offset, scores)
    # A factorisation can learn one person's rows by heart, so it keeps only the weight that it earns on other people.
    best = Stack() if data.histories is None else Stack(float(weights[0]), float(weights[1].clamp(0, 1)))
    if not _is_rich(training, train):
        return best

    best_gain = 0.0
    has_successes = training.likelihood.link != "identity"
    for contrast_weight in config.contrast_weights if has_successes else (0.0,):
        network = _fit_network(training, train, contrast_weight)
        weights, stacked = training.calibrate(validation, offset, scores, network.logged(data, validation))
        gains = training.losses(validation, alone) - training.losses(validation, stacked)
        intercept, factorisation_weight, network_weight = weights.tolist()
        if not (network_weight > 0 and significantly_positive(gains, config.errors)):
            break
        if gains.mean() > best_gain:
            best_gain = float(gains.mean())
            best = Stack(intercept, factorisation_weight, network_weight, network, contrast_weight)
    return best


def _is_rich(training: TrainingSet, rows: Indices) -> bool:
    """Whether each action has much information, and the contexts have numbers between which to draw boundaries."""
    data = training.data
    config = training.config.network
    actions = len(data.actions.ids)
    information = training.likelihood.base_curvature * len(rows)
    enough = information >= config.min_information_per_action * actions and len(rows) >= config.min_rows
    return enough and actions <= config.max_actions and data.context_encoder.width > 1


def _fit_network(training: TrainingSet, rows: Indices, contrast_weight: float) -> Scorer:
    """A regression. With a `contrast_weight`, a success also counts against the other actions, by a softmax."""
    data = training.data
    config = training.config.network
    context = MLP(data.context_encoder, [*config.hidden_sizes, config.dimension])
    action = Linear.random(data.action_encoder, config.dimension, config.initial_action_std)
    id_embeddings = nn.Parameter(torch.randn(len(data.actions.ids), config.dimension) / config.dimension**0.5)
    network = Scorer(context, action, id_embeddings)

    def loss(batch: Indices) -> Tensor:
        queries = network.queries(data, batch)
        logged = (queries * network.vectors(data, data.feature_version[batch].astype(np.int64))).sum(dim=1)
        target = training.target(batch)
        losses = regression_loss(training.likelihood.link, training.offset(batch) + logged, target)
        if contrast_weight:
            logits = queries @ network.catalogue(data).T
            chosen = torch.as_tensor(data.action[batch]).long()
            losses = losses + contrast_weight * target * nn.functional.cross_entropy(logits, chosen, reduction="none")
        return (training.weight(batch) * losses).mean()

    batch_size = max(config.min_batch_size, math.ceil(len(rows) / config.max_steps))
    epochs = min(config.max_epochs, config.max_steps // math.ceil(len(rows) / batch_size))
    schedule = Schedule(epochs, batch_size, config.learning_rate, config.weight_decay)
    minimise("Network", network, loss, rows, schedule, training.seed)
    return network.requires_grad_(False)

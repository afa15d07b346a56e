"""Where each action has many rows, a neural network joins the factorisation, if it predicts the validation rows better.

A factorisation is hard to beat on sparse logs. On a rich table it cannot draw the boundaries that a network can.
"""

from dataclasses import dataclass, replace

from potec_trainer.data.dataset import Indices
from potec_trainer.nn.scorer import Scorer, sum_of
from potec_trainer.nn.training_loop import Curve
from potec_trainer.nn.validation import significantly_positive
from potec_trainer.reward_models.factorised import Factorisation
from potec_trainer.reward_models.matches import match_features
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.perceptron import NetworkFit, fit_classifier, fit_regression_network
from potec_trainer.reward_models.selection import select_features
from potec_trainer.reward_models.training_set import TrainingSet


@dataclass(frozen=True)
class Stack:
    """The regression's weights, as the validation rows set them."""

    intercept: float = 0.0
    factorisation_weight: float = 1.0
    network_weight: float = 0.0
    network: Scorer | None = None
    fit_network: NetworkFit | None = None  # which gave that network

    def apply(self, factorisation: RewardModel) -> RewardModel:
        if self == Stack():
            return factorisation
        parts = [factorisation.h.scaled(self.factorisation_weight)]
        if self.network is not None:
            parts.append(self.network.scaled(self.network_weight))
        return factorisation.with_parts(h=sum_of(*parts), intercept_shift=self.intercept)

    def refitted(self, training: TrainingSet, rows: Indices) -> "Stack":
        """With the same weights, and any network fitted anew on these rows."""
        return self if self.fit_network is None else replace(self, network=self.fit_network(training, rows))


@dataclass(frozen=True)
class Draft:
    """The regression, as it is fitted without the validation rows."""

    factorisation: Factorisation
    stack: Stack
    curve: Curve

    @classmethod
    def of(cls, training: TrainingSet, rows: Indices, train: Indices, validation: Indices) -> "Draft":
        factorisation = Factorisation(training, rows, match_features(training, rows), select_features(training, rows))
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
    fits: list[NetworkFit] = [fit_regression_network]
    if training.likelihood.link == "sigmoid" and 1 < len(data.actions.ids) <= config.max_classes:
        fits.append(fit_classifier)
    # The classifier is tried only where the plain network has shown that there is more to learn.
    for fit in fits:
        network = fit(training, train)
        weights, stacked = training.calibrate(validation, offset, scores, network.logged(data, validation))
        gains = training.losses(validation, alone) - training.losses(validation, stacked)
        intercept, factorisation_weight, network_weight = weights.tolist()
        if not (network_weight > 0 and significantly_positive(gains, config.errors)):
            break
        if gains.mean() > best_gain:
            best_gain = float(gains.mean())
            best = Stack(intercept, factorisation_weight, network_weight, network, fit)
    return best


def _is_rich(training: TrainingSet, rows: Indices) -> bool:
    """Whether each action has much information, and the contexts have numbers between which to draw boundaries."""
    data = training.data
    config = training.config.network
    actions = len(data.actions.ids)
    information = training.likelihood.base_curvature * len(rows)
    enough = information >= config.min_information_per_action * actions and len(rows) >= config.min_rows
    return enough and actions <= config.max_actions and data.context_encoder.width > 1

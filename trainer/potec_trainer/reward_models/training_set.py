"""What every step of the default method shares: the data, the targets, each row's weight, and the settings."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.configs.default import DriftConfig, PotecConfig, TargetConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import subsample
from potec_trainer.nn.newton import minimise_by_newton
from potec_trainer.objectives import regression_loss
from potec_trainer.propensities.logged import logged_or_derived
from potec_trainer.reward_models.likelihood import Likelihood

MAX_LIKELIHOOD_ROWS = 1_000_000
MAX_NEWTON_STEPS = 25


@dataclass(frozen=True)
class TrainingSet:
    data: Dataset
    likelihood: Likelihood
    weights: NDArray[np.float32]  # for every row of the data; at first their mean is 1 over the training rows
    config: PotecConfig
    seed: int
    has_cluster_weights: bool  # whether logged cluster propensities have set the weights
    intercept: float
    period: NDArray[np.int8] | None  # for every row of the data, from 0 for the oldest; None where no time has passed
    logged_terms: Tensor | None = None  # for every row of the data: the history and age terms of its logged action

    @classmethod
    def of(
        cls, data: Dataset, rows: Indices, clusters: ClusterMap | None, config: PotecConfig, seed: int
    ) -> "TrainingSet":
        """`clusters` are those that are known before the training, if any."""
        importance = np.ones(len(rows)) if clusters is None else cluster_weights(data, rows, clusters, config.target)
        weights = np.zeros(len(data), np.float32)
        weights[rows] = data.weight[rows] * importance
        weights /= weights[rows].mean()
        likelihood = Likelihood.of(data.reward[subsample(rows, MAX_LIKELIHOOD_ROWS)], config.target)
        has_cluster_weights = bool((importance != 1).any())
        period = _periods(data, rows, config.drift)
        return cls(data, likelihood, weights, config, seed, has_cluster_weights, likelihood.base_predictor, period)

    def reweighted(self, rows: Indices, factors: NDArray[np.float64]) -> "TrainingSet":
        """With the weights of these rows multiplied by the factors [rows], and 0 for all other rows."""
        weights = np.zeros_like(self.weights)
        weights[rows] = self.weights[rows] * factors
        return replace(self, weights=weights)

    def with_term(self, intercept_shift: float, logged: Tensor) -> "TrainingSet":
        """With one more term, which has a value for every row of the data, in the offset."""
        terms = logged if self.logged_terms is None else self.logged_terms + logged
        return replace(self, intercept=self.intercept + intercept_shift, logged_terms=terms)

    def offset(self, rows: Indices) -> Tensor:
        """[rows]: the linear predictor before g and the scorer h are fitted."""
        intercept = torch.full((len(rows),), self.intercept)
        return intercept if self.logged_terms is None else intercept + self.logged_terms[rows]

    def target(self, rows: Indices) -> Tensor:
        return torch.as_tensor(self.likelihood.target(self.data.reward[rows]))

    def weight(self, rows: Indices) -> Tensor:
        return torch.as_tensor(self.weights[rows])

    def losses(self, rows: Indices, predictor: Tensor) -> Tensor:
        """[rows]: the weighted loss of this linear predictor."""
        return self.weight(rows) * regression_loss(self.likelihood.link, predictor, self.target(rows))

    def calibrate(
        self, rows: Indices, offset: Tensor, *scores: Tensor, first_weight: float = 1
    ) -> tuple[Tensor, Tensor]:
        """Fits the linear predictor `offset + w[0] + w[1] * scores[0] + ...` by Newton's method, as Platt scaling does.

        Returns w and that predictor [rows]. A weak prior draws w[1] toward `first_weight`, and the rest toward 0.
        """
        columns = torch.stack([torch.ones(len(rows)), *scores], dim=1)
        weight = self.weight(rows)
        target = self.target(rows)
        prior_precision = torch.eye(columns.shape[1])
        prior_mean = first_weight * prior_precision[1]

        def penalised_loss(w: Tensor) -> float:
            return float(self.losses(rows, offset + columns @ w).double().sum() + ((w - prior_mean) ** 2).sum() / 2)

        def derivatives(w: Tensor) -> tuple[Tensor, Tensor]:
            predictor = offset + columns @ w
            gradient = columns.T @ (weight * (self.likelihood.mean(predictor) - target)) + w - prior_mean
            hessian = columns.T @ (columns * (weight * self.likelihood.curvature(predictor))[:, None]) + prior_precision
            return gradient, hessian

        w = minimise_by_newton(penalised_loss, derivatives, prior_mean, MAX_NEWTON_STEPS)
        return w, offset + columns @ w


def _periods(data: Dataset, rows: Indices, config: DriftConfig) -> NDArray[np.int8] | None:
    """Stretches of time, each with about equally many of these rows."""
    times = data.provenance.time[subsample(rows, MAX_LIKELIHOOD_ROWS)]
    count = min(config.periods, len(rows) // config.min_rows_per_period)
    if count < 2 or not np.ptp(times) >= config.min_span_seconds:
        return None
    ends = np.unique(np.quantile(times, np.arange(1, count + 1) / count, method="lower"))
    return ends[:-1].searchsorted(data.provenance.time).astype(np.int8)


def cluster_weights(data: Dataset, rows: Indices, clusters: ClusterMap, config: TargetConfig) -> NDArray[np.float64]:
    """The stabilised inverse-propensity weights pi0(c) / pi0(c|x), tempered so that enough effective rows remain.

    They undo a logging policy that chose clusters by something that the log leaves out. Only another system's logged
    pi0(c|x) can hold such knowledge. Our own models saw the context and no more, and an estimate sees no more either,
    so weighting by those would cost precision and correct nothing.
    """
    by_our_model = data.provenance.where(rows, lambda setup: setup.model is not None)
    cluster = clusters.of_action[data.action[rows]]
    marginal = np.bincount(cluster)[cluster] / len(rows)
    ratio = marginal / logged_or_derived(data, rows, clusters)
    ratio[by_our_model | np.isnan(ratio)] = 1
    for power in np.linspace(1, 0, 11):
        weights: NDArray[np.float64] = ratio.clip(max=1e6) ** power
        effective_rows = weights.sum() ** 2 / (weights**2).sum()
        if effective_rows >= config.min_effective_share * len(rows):
            break
    return weights

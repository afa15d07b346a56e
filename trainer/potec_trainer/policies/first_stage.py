"""The first stage pi1(c|x) of the default method: a softmax over the clusters' values, moved by the POTEC gradient.

A softmax that starts from nothing collapses on a few clusters before it has learned anything. This one starts from what
the reward model believes, and the gradient moves it where the cluster-weighted residuals disagree.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.configs.default import FirstStageConfig
from potec_trainer.data.dataset import Indices
from potec_trainer.nn.layers import Affine, Net
from potec_trainer.nn.training_loop import Curve, Schedule, minimise
from potec_trainer.nn.validation import significantly_positive
from potec_trainer.objectives import ClusterBatch, potec_objective
from potec_trainer.policies.leaders import add_contenders, best_in_each_cluster
from potec_trainer.policies.temperature import temperature_for_regret
from potec_trainer.reward_models.h import SecondStage
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.score_terms import FittedTerms
from potec_trainer.reward_models.training_set import TrainingSet

INELIGIBLE_LOGIT = -1e9  # Minus infinity would make the divergence NaN.


@dataclass(frozen=True)
class FirstStageRows:
    """What the first stage learns from."""

    features: Tensor  # [rows, columns]: g's basis of the context, whose first column is 1
    initial_values: Tensor  # [rows, clusters]: g plus the best leader's score; minus infinity where none was eligible
    batch: ClusterBatch
    weight: Tensor  # [rows]

    def objective(self, rows: Tensor, logits: Tensor) -> Tensor:
        """[rows]: the POTEC objective of a softmax of these logits [rows, clusters]."""
        batch = ClusterBatch(*(column[rows] for column in self.batch))
        return self.weight[rows] * potec_objective(logits.softmax(dim=1), batch)


@dataclass(frozen=True)
class Correction:
    """What the POTEC gradient adds to the clusters' values."""

    weight: Tensor  # [columns, clusters], on g's basis
    step: float  # the share of the gradient's step that was kept
    curve: Curve


def first_stage_rows(
    training: TrainingSet,
    rows: Indices,
    f: RewardModel,
    second_stage: SecondStage,
    terms: FittedTerms,
    leaders: NDArray[np.bool_],
    cluster_propensity: NDArray[np.float64],
) -> FirstStageRows:
    """Works out every term of the POTEC objective that does not depend on the first stage."""
    data = training.data
    cluster = torch.as_tensor(f.g.clusters.of_action[data.action[rows]]).long()
    logged_cell = torch.arange(len(rows)), cluster
    offset = f.offset(data, rows)
    g = f.g.table(data, rows)
    best_score, best_h = best_in_each_cluster(data, rows, f, second_stage, leaders)
    if terms.history or terms.age:
        add_contenders(data, rows, f, second_stage, terms, best_score, best_h)

    # The logged cluster was eligible even if none of its leaders was. Then the logged action stands for it.
    has_leader = best_score[logged_cell].isfinite()
    logged_score = (
        second_stage.regression_share * g[logged_cell] + second_stage.score.logged(data, rows) + f.terms(rows)
    )
    initial_values = second_stage.regression_share * g + best_score
    initial_values[logged_cell] = torch.where(has_leader, initial_values[logged_cell], logged_score)

    if second_stage.regression_share == 1:
        best_h[logged_cell] = torch.where(has_leader, best_h[logged_cell], f.h.logged(data, rows) + f.terms(rows))
        residual = f.residual(data, rows)
        best_predictor = g + best_h
    else:
        # With f itself, the gradient would lead back to the regression that the second stage distrusts. So the second
        # stage's score, calibrated to the rewards, takes f's place.
        (intercept, slope), logged_predictor = training.calibrate(rows, offset, logged_score)
        residual = training.target(rows) - f.likelihood.mean(logged_predictor)
        best_predictor = intercept + slope * initial_values.nan_to_num(neginf=0)

    propensity = torch.as_tensor(cluster_propensity).float()
    clipped_propensity = propensity.clamp(min=training.config.first_stage.min_cluster_propensity)
    batch = ClusterBatch(cluster, clipped_propensity, residual, f.likelihood.mean(offset[:, None] + best_predictor))
    features = f.g.net.inner.apply_to(data.contexts, rows)
    return FirstStageRows(features, initial_values, batch, torch.as_tensor(data.weight[rows]))


def follow_potec_gradient(
    rows: FirstStageRows, held_out: NDArray[np.bool_], config: FirstStageConfig, seed: int
) -> Correction:
    """Maximises the POTEC objective, less a penalty on the KL divergence from the initial policy.

    The held-out rows only decide how much of the result to keep.
    """
    count, columns = rows.features.shape
    clusters = rows.initial_values.shape[1]
    # With fewer rows than coefficients, only each cluster's constant is moved.
    features = rows.features if count >= columns * clusters else rows.features[:, :1]
    shift = torch.nn.Linear(features.shape[1], clusters, bias=False)
    torch.nn.init.zeros_(shift.weight)

    temperature = temperature_for_regret(rows.initial_values, config.training_regret)
    initial_logits = (rows.initial_values / temperature).clamp(min=INELIGIBLE_LOGIT).log_softmax(dim=1)
    # The objective is measured in the initial policy's regret, so that one penalty suits rewards of any size.
    values = rows.batch.cluster_value
    regrets = (values.gather(1, initial_logits.argmax(dim=1, keepdim=True)) - values).abs()
    initial_regret = float((initial_logits.exp() * regrets).sum(dim=1).mean().clamp(min=1e-4))

    def loss(indices: Indices) -> Tensor:
        batch = torch.as_tensor(indices)
        logits = (initial_logits[batch] + shift(features[batch])).log_softmax(dim=1)
        kl: Tensor = (logits.exp() * (logits - initial_logits[batch])).sum(dim=1)
        return (config.kl_penalty * kl - rows.objective(batch, logits) / initial_regret).mean()

    # The constants alone move no faster than they would among all the columns, or they would follow the noise.
    schedule = Schedule(config.epochs, config.batch_size, config.learning_rate / columns**0.5)
    curve = minimise("First stage", shift, loss, np.flatnonzero(~held_out), schedule, seed)
    shift.requires_grad_(False)

    validation = torch.as_tensor(np.flatnonzero(held_out))
    step = _step_to_keep(rows, validation, initial_logits[validation], shift(features[validation]), config)
    weight = torch.nn.functional.pad(shift.weight, (0, columns - features.shape[1]))
    return Correction(step * temperature * weight.T, step, curve)


def _step_to_keep(
    rows: FirstStageRows, validation: Tensor, initial_logits: Tensor, shift: Tensor, config: FirstStageConfig
) -> float:
    """A cautious share of the shift, unless the validation rows clearly ask for all of it or none."""

    def value_with(step: float) -> Tensor:
        return rows.objective(validation, config.validation_sharpness * (initial_logits + step * shift))

    cautious = value_with(config.cautious_step)
    if significantly_positive(value_with(1) - cautious, config.whole_step_errors):
        return 1.0
    if significantly_positive(value_with(0) - cautious, config.no_step_errors):
        return 0.0
    return config.cautious_step


def first_stage_logits(f: RewardModel, second_stage: SecondStage, correction: Correction, temperature: float) -> Net:
    """(g + the correction) / temperature. The service adds the best leader's score, at the same temperature."""
    weight = (second_stage.regression_share * f.g.net.weight + correction.weight) / temperature
    # The constant column's weights become the bias. Where no other weight is left, a decision then skips the basis.
    bias = weight[0].clone()
    weight[0] = 0
    return Affine(f.g.net.inner, weight, bias)

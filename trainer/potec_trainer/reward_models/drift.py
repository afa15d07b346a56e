"""Notices where tastes change, and finds the half-life by which older rows should then count for less.

In a steady world, a model's recent errors say nothing of its next ones. So the rows are cut into periods, and a table
of exponentially weighted mean residuals predicts each period from those before it. The half-life that predicts best
is taken, if it clearly predicts at all. A table has a cell for an action or its category, and a context's category.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from potec.features.encoder import Encoded, Encoder
from potec.features.fields import Category
from potec_trainer.configs.default import DriftConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import subsample
from potec_trainer.nn.scorer import Scorer
from potec_trainer.reward_models.factorised import Factorisation
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.training_set import TrainingSet

Floats = NDArray[np.float64]
BACKFITTING_ROUNDS = 5


class Drift(NamedTuple):
    half_life: float  # in seconds
    training: TrainingSet  # whose older rows count for less
    correction: Scorer  # what the recent rows add to h


def fit_drift(training: TrainingSet, rows: Indices, f: RewardModel) -> Drift | None:
    """None in a steady world. Otherwise f keeps what all rows taught, and a second factorisation fits the change."""
    data = training.data
    config = training.config.drift
    sample = subsample(rows, config.max_rows)
    if not np.ptp(data.provenance.time[sample]) >= config.min_span_seconds:
        return None
    half_life = drift_half_life(data, sample, f.residual(data, sample).cpu().numpy().astype(np.float64), config)
    if half_life is None:
        return None
    weights = recency_weights(data.provenance.time[rows], half_life)
    weighted = training.reweighted(rows, weights)
    recent = rows[weights >= config.min_weight]
    logged_h = torch.zeros(len(data)).index_copy(0, torch.as_tensor(recent), f.h.logged(data, recent))
    factorisation = Factorisation(weighted.with_term(f.intercept - training.intercept, logged_h), recent, matches=[])
    factorisation.fit(recent)
    return Drift(half_life, weighted, factorisation.reward_model().h)


def drift_half_life(data: Dataset, rows: Indices, residual: Floats, config: DriftConfig) -> float | None:
    """In seconds. None where the world seems steady."""
    time = data.provenance.time[rows]
    span = float(np.ptp(time))
    period = ((time - time.min()) / span * config.periods).astype(np.int64).clip(max=config.periods - 1)
    action_keys = [
        data.action[rows],
        *_categories(data.action_encoder, data.actions.features, data.feature_version[rows], config),
    ]
    context_keys = [np.zeros(len(rows), np.int64), *_categories(data.context_encoder, data.contexts, rows, config)]

    best_gain, best_half_life = 0.0, None
    for action_key, context_key in product(action_keys, context_keys):
        cells, cell = np.unique(
            action_key.astype(np.int64) * (context_key.max() + 1) + context_key, return_inverse=True
        )
        if len(cells) * config.min_rows_per_cell > len(rows):
            continue
        changes = _without_main_effects(residual, period, cell)
        shape = config.periods, len(cells)
        sums = np.bincount(period * len(cells) + cell, changes, shape[0] * shape[1]).reshape(shape)
        counts = np.bincount(period * len(cells) + cell, minlength=shape[0] * shape[1]).reshape(shape)
        for half_life in config.half_lives:
            forecast = _forecast(sums, counts, 0.5 ** (1 / half_life), config.prior_rows)[period, cell]
            # The forecast is scaled to fit, so its gain is that of a regression through the origin.
            covariance = float(forecast @ changes)
            is_clear = covariance > config.errors * np.linalg.norm(forecast * changes)
            if is_clear and (gain := covariance**2 / float(forecast @ forecast)) > best_gain:
                best_gain, best_half_life = gain, half_life * span / config.periods
    return best_half_life


def recency_weights(times: Floats, half_life: float) -> Floats:
    """1 for the newest row. The floor keeps every row's weight above 0."""
    weights: Floats = (0.5 ** ((times.max() - times) / half_life)).clip(min=1e-4)
    return weights


def _without_main_effects(residual: Floats, period: Indices, cell: Indices) -> Floats:
    """A base rate that moves for all cells alike changes no choice, and an error that a cell always has is no drift."""
    for _ in range(BACKFITTING_ROUNDS):
        for group in (period, cell):
            residual = residual - (np.bincount(group, residual) / np.bincount(group).clip(1))[group]
    return residual


def _forecast(sums: NDArray[np.number], counts: NDArray[np.number], decay: float, prior_rows: float) -> Floats:
    """[periods, cells]: each cell's decayed mean over the earlier periods, shrunk toward 0."""
    lags = np.subtract.outer(np.arange(len(sums)), np.arange(len(sums)))
    kernel = np.where(lags > 0, decay ** np.abs(lags - 1), 0)
    forecast: Floats = kernel @ sums / (kernel @ counts + prior_rows)
    return forecast


def _categories(encoder: Encoder, encoded: Encoded, rows: NDArray[np.integer], config: DriftConfig) -> list[Indices]:
    """For each of the fields with the fewest categories, each row's token, or 0."""
    fields = [field for field in encoder.fields if isinstance(field, Category) and len(field.tokens) > 1]
    part = encoded.take(rows)
    row_of_token = np.repeat(np.arange(len(rows)), np.diff(part.offsets))
    columns = []
    for field in sorted(fields, key=lambda field: len(field.tokens))[: config.max_fields]:
        is_own = np.isin(part.tokens, list(field.tokens.values()))
        column = np.zeros(len(rows), np.int64)
        column[row_of_token[is_own]] = part.tokens[is_own]
        columns.append(column)
    return columns

"""Notices where tastes change, and adds to h how they stand now.

The log is cut into periods, and its rows into the cells of a table: an action or its category, by a category of the
context. What f leaves of each cell's rewards is modelled as a random walk over the periods, as in a dynamic linear
model. A Kalman filter gives that model's evidence, by which the table and the size of the steps are chosen. In a
steady world the evidence is for no steps at all, and nothing is added.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.data.categories import category_columns
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.layers import Linear, Net
from potec_trainer.nn.scorer import Scorer
from potec_trainer.reward_models.model import RewardModel
from potec_trainer.reward_models.random_walk import RandomWalk, filtered, smoothed
from potec_trainer.reward_models.training_set import TrainingSet

Floats = NDArray[np.float64]
NEWTON_STEPS = 3
MAX_NEWTON_MOVE = 1.5  # in logits; the linearised likelihood holds no further


class Drift(NamedTuple):
    now: Scorer  # what today's tastes add to h
    then: Tensor  # for every row of the data: what the tastes of its own time added
    half_life: float  # in seconds: about how fast the filter forgets


class _Table(NamedTuple):
    """Each row's cell. Both keys are [rows], and hold tokens, but for the actions' own numbers where `by_id`."""

    action_key: Indices
    context_key: Indices
    by_id: bool

    def cells(self) -> tuple[Indices, Indices]:
        """A row of each cell [cells], and the cell of each row [rows]."""
        keys = self.action_key * (self.context_key.max() + 1) + self.context_key
        _, first_row, cell = np.unique(keys, return_index=True, return_inverse=True)
        return first_row, cell


def fit_drift(training: TrainingSet, rows: Indices, f: RewardModel) -> Drift | None:
    """None in a steady world."""
    data = training.data
    config = training.config.drift
    if training.period is None:
        return None
    newest = np.sort(rows[np.argsort(data.provenance.time[rows], kind="stable")[-config.max_rows :]])
    search = _Search(training, newest, f)
    if search.span < config.min_span_seconds:
        return None
    tables = _tables(training, newest)
    candidates = [(*search.best_walk(table), table) for table in tables]
    if not candidates:
        return None
    log_bayes_factor, walk, table = max(candidates, key=lambda candidate: candidate[0])
    if log_bayes_factor < math.log(len(tables)) + config.min_log_odds:
        return None

    first_row, cell = table.cells()
    changes, half_life = search.changes(cell, walk)
    # Rows from before the newest ones are taken to be as f has them.
    then = torch.zeros(len(data))
    then[newest] = torch.as_tensor(changes[search.period, cell]).float()
    now = _scorer(
        data,
        table._replace(action_key=table.action_key[first_row], context_key=table.context_key[first_row]),
        changes[-1],
    )
    return Drift(now, then, half_life * search.span / config.periods)


def _tables(training: TrainingSet, rows: Indices) -> list[_Table]:
    """Those whose cells have enough rows."""
    data = training.data
    config = training.config.drift
    action_keys = [
        data.action[rows].astype(np.int64),
        *category_columns(data.action_encoder, data.actions.features, data.feature_version[rows]),
    ]
    categories = category_columns(data.context_encoder, data.contexts, rows)
    context_keys = [
        np.zeros(len(rows), np.int64),
        *(key for key in categories if len(np.unique(key)) <= config.max_columns),
    ]
    tables = [_Table(a, c, by_id=a is action_keys[0]) for a, c in product(action_keys, context_keys)]
    return [table for table in tables if len(table.cells()[0]) * config.min_rows_per_cell <= len(rows)]


class _Search:
    def __init__(self, training: TrainingSet, rows: Indices, f: RewardModel) -> None:
        self._config = config = training.config.drift
        self._likelihood = training.likelihood
        self._predictor = f.predictor(training.data, rows)
        self._target = training.target(rows)
        time = training.data.provenance.time[rows]
        self.span = float(np.ptp(time))
        self.period = (
            ((time - time.min()) / (self.span or 1) * config.periods).astype(np.int64).clip(max=config.periods - 1)
        )

        mean = self._likelihood.mean(self._predictor)
        weight = training.weight(rows)
        dispersion = (weight * (self._target - mean) ** 2).sum() / (weight * self._likelihood.variance(mean)).sum()
        self._weight = weight / dispersion.clamp(min=1e-3)

    def best_walk(self, table: _Table) -> tuple[float, RandomWalk]:
        """The walk with the most evidence, and its log Bayes factor against one that stands still."""
        _, cell = table.cells()
        score, information = self._linearised(cell, np.zeros(len(cell)))
        walks = [RandomWalk(std**2 / self._config.periods) for std in (0, *self._config.total_stds)]
        still, *moving = (filtered(walk, score, information).log_evidence for walk in walks)
        return max(moving) - still, walks[1 + int(np.argmax(moving))]

    def changes(self, cell: Indices, walk: RandomWalk) -> tuple[Floats, float]:
        """How far each cell stood from its usual level [periods, cells], and the half-life in periods."""
        changes = np.zeros((self._config.periods, cell.max() + 1))
        for _ in range(NEWTON_STEPS):
            score, information = self._linearised(cell, changes[self.period, cell])
            levels = smoothed(walk, score + information * changes, information)
            # The usual level is f's own, which has been shrunk as it should be.
            usual = (information * levels).sum(axis=0) / information.sum(axis=0).clip(1e-9)
            changes += (levels - usual - changes).clip(-MAX_NEWTON_MOVE, MAX_NEWTON_MOVE)
        typical_information = float((information**2).sum() / information.sum())
        return changes, walk.half_life(typical_information)

    def _linearised(self, cell: Indices, shift: Floats) -> tuple[Floats, Floats]:
        """The score and the Fisher information [periods, cells], where `shift` [rows] is added to f's predictor."""
        mean = self._likelihood.mean(self._predictor + torch.as_tensor(shift).float())
        shape = self._config.periods, int(cell.max()) + 1
        index = self.period * shape[1] + cell

        def totals(values: Tensor) -> Floats:
            return (
                np.bincount(index, (self._weight * values).cpu().numpy(), shape[0] * shape[1])
                .astype(float)
                .reshape(shape)
            )

        score, information = totals(self._target - mean), totals(self._likelihood.variance(mean))
        # A base rate that moves for all cells alike changes no choice.
        shared = score.sum(axis=1, keepdims=True) / information.sum(axis=1, keepdims=True).clip(1e-9)
        return score - information * shared, information


def _scorer(data: Dataset, cells: _Table, values: Floats) -> Scorer:
    """Gives each cell its value [cells]. The query marks the context's category, and a vector has a column for each."""
    tokens, column = np.unique(cells.context_key, return_inverse=True)
    # A context without the field, which has the key 0, is marked unless a token takes its place.
    is_default = torch.as_tensor(tokens == 0).float()
    marks = torch.zeros(data.context_encoder.vocabulary, len(tokens))
    marks[tokens] = torch.eye(len(tokens)) - is_default
    context: Net = Linear(
        torch.zeros(data.context_encoder.width, len(tokens)), marks if tokens.any() else None, is_default
    )

    vectors = torch.zeros(len(data.actions.ids) if cells.by_id else data.action_encoder.vocabulary, len(tokens))
    vectors[cells.action_key, column] = torch.as_tensor(values).float()
    if cells.by_id:
        return Scorer.of_ids(data, context, vectors)
    return Scorer.of_features(data, context, Linear.of_tokens(data.action_encoder, vectors), len(tokens))

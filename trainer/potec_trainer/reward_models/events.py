"""The events' score as a part of h. The rewards start from it, say how far to trust it, and then correct it.

It comes first, in the offset, so every later part of f is fitted to what it leaves. Those parts count for more
as the rewards grow in number, and that is how the rewards take over by degrees.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.event_scores import EventScores
from potec_trainer.data.sampling import chunks
from potec_trainer.nn.layers import Concat, Linear
from potec_trainer.nn.scorer import Scorer
from potec_trainer.reward_models.collaborative import logged_history_features
from potec_trainer.reward_models.training_set import TrainingSet


def event_features(data: Dataset, scores: EventScores, rows: Indices) -> Tensor:
    """[rows, 2 + FEATURES]: `dense_event_features`, and then the logged action's history features."""
    assert data.histories is not None
    sparse = logged_history_features(scores.history, data.histories, data.action, rows)
    return torch.cat([dense_event_features(data, scores, rows), torch.as_tensor(sparse)], dim=1)


def dense_event_features(data: Dataset, scores: EventScores, rows: Indices) -> Tensor:
    """[rows, 2]: the parts of the logged action's dot product that come from its popularity and its embedding."""
    assert data.histories is not None
    features = []
    for part in chunks(rows):
        products = scores.queries(data.histories.actions[part]) * scores.vectors[data.action[part]]
        features.append(np.column_stack([products[:, 0], products[:, 1:].sum(axis=1)]))
    return torch.as_tensor(np.concatenate(features))


def own_weights(scores: EventScores) -> NDArray[np.float32]:
    """The weights of `event_features` that give the events' score."""
    return np.append(np.ones(2, np.float32), scores.history.weights)


def trust_in_events(training: TrainingSet, rows: Indices, logged_scores: Tensor) -> tuple[float, float]:
    """The intercept and the slope of the rewards' linear predictor, on the events' score [rows].

    The slope's prior is 1: twice the chance of being taken unprompted is taken for twice the odds of a reward.
    """
    config = training.config
    mean = float(logged_scores.mean())
    centred = logged_scores - mean
    offset = training.offset(rows)
    # `calibrate` has priors of variance 1, so the column's scale sets this one's.
    prior_std = config.event_slope_std
    weights, _ = training.calibrate(rows, offset, prior_std * centred, first_weight=1 / prior_std)
    # A negative slope would put first whatever nobody takes, which the logs have seldom tried.
    slope = max(prior_std * float(weights[1]), config.min_event_slope)
    weights, _ = training.calibrate(rows, offset + slope * centred, torch.zeros(len(rows)), first_weight=0)
    return float(weights[0]) - slope * mean, slope


class ScorerWithEvents(Scorer):
    """Another scorer plus the events' dot product.

    Its `context` gives only the other scorer's query. The rest comes from the history, as it does when serving.
    """

    def __init__(self, data: Dataset, inner: Scorer, events: EventScores) -> None:
        vectors = torch.as_tensor(events.vectors)
        no_features = Linear.constant(data.action_encoder, torch.zeros(vectors.shape[1]))
        id_embeddings = torch.cat([inner.id_embeddings, vectors], dim=1)
        super().__init__(inner.context, Concat(inner.action, no_features), id_embeddings)
        self._events = events

    def queries(self, data: Dataset, rows: Indices) -> Tensor:
        assert data.histories is not None
        from_history = np.concatenate([self._events.queries(data.histories.actions[part]) for part in chunks(rows)])
        return torch.cat([super().queries(data, rows), torch.as_tensor(from_history)], dim=1)

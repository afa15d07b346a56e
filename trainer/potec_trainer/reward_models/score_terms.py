"""Fits the terms of h that are no dot products: those of a person's history and of an action's age. The events'
score is weighed with them.

They come first, by a small regression of their own, and every later part of f is fitted to what they leave.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from potec.age import FIRST_SEEN, AgeModel
from potec.policy.score_terms import MAX_CONTENDERS
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.event_scores import EventScores, NextActionModel
from potec_trainer.data.sampling import chunks, subsample
from potec_trainer.next_action.ranking import with_weights
from potec_trainer.nn.validation import significantly_positive
from potec_trainer.reward_models.collaborative import CrossFittedHistory
from potec_trainer.reward_models.events import event_features, own_weights, trust_in_events
from potec_trainer.reward_models.training_set import TrainingSet

MAX_FITTED_ROWS = 500_000
CHUNK_ROWS = 200_000


@dataclass(frozen=True)
class FittedTerms:
    history: CrossFittedHistory | None = None
    age: AgeModel | None = None  # Its dates are those of every feature version.
    events: EventScores | None = None  # Its dot product counts too. Of the history terms, only `history` does.

    def contenders(self, data: Dataset, rows: Indices) -> Iterator[tuple[Indices, NDArray[np.float32]]]:
        """For each row, the actions that would join the leaders and their terms, as `ScoreTerms` has it."""
        dates = self.age.dates[: data.actions.served] if self.age else np.zeros(0)
        by_date = np.argsort(dates, kind="stable")
        sorted_dates = dates[by_date]
        for row in rows.tolist():
            actions, terms = np.zeros(0, np.int64), np.zeros(0, np.float32)
            if self.history and data.histories:
                history = data.histories.actions[row]
                actions, terms = self.history.fold_models[self.history.fold[row]].scores(history[history >= 0].tolist())
                best = np.argsort(-terms, kind="stable")[:MAX_CONTENDERS]
                actions, terms = actions[best], terms[best]
            if self.age:
                time = data.provenance.time[row]
                newest = by_date[: sorted_dates.searchsorted(time, "right")][-MAX_CONTENDERS:]
                actions = np.append(actions, newest)
                terms = np.pad(terms, (0, len(newest))) + self.age.scores(time - self.age.dates[actions])
            yield actions, terms


def fit_score_terms(training: TrainingSet, rows: Indices) -> tuple[FittedTerms, TrainingSet]:
    """The terms that clearly help, and the training set whose offset holds them."""
    data = training.data
    sample = subsample(rows, MAX_FITTED_ROWS)
    terms = FittedTerms()

    for path, dates in (data.actions.dates | _first_seen(training, rows)).items():
        ages = data.provenance.time - dates[data.feature_version]
        knots = _age_knots(ages[sample], training.config.age.knots)
        # Each column is the curve that is 1 at one knot and 0 at the others. The last knot's term is 0.
        curves = [AgeModel(path, knots, unit, dates) for unit in np.eye(len(knots), dtype=np.float32)[:-1]]
        columns = [torch.as_tensor(curve.scores(ages[sample])) for curve in curves]
        if columns and (weights := _useful_weights(training, sample, columns)) is not None:
            age = AgeModel(path, knots, np.append(weights[1:], np.float32(0)), dates)
            training = training.with_term(float(weights[0]), torch.as_tensor(age.scores(ages)))
            terms = replace(terms, age=age)
            break

    if data.next_action is not None:
        events, neighbours, training = _fit_events(training, data.next_action, rows, sample)
        return replace(terms, events=events, history=neighbours), training
    history, training = _fit_history(training, rows, sample)
    return replace(terms, history=history), training


def _fit_history(
    training: TrainingSet, rows: Indices, sample: Indices
) -> tuple[CrossFittedHistory | None, TrainingSet]:
    """By the neighbours that the logged histories show."""
    data = training.data
    if data.histories is None:
        return None, training
    history = CrossFittedHistory.of(training, data.histories, rows)
    features = partial(history.logged_features, data.histories, data.action)
    weights = _useful_weights(training, sample, list(features(sample).T))
    if weights is None:
        return None, training
    return history.with_weights(weights[1:]), _with_term(training, rows, features, weights)


def _fit_events(
    training: TrainingSet, learned: NextActionModel, rows: Indices, sample: Indices
) -> tuple[EventScores, CrossFittedHistory, TrainingSet]:
    data = training.data
    features = partial(event_features, data, learned.scores)
    sampled = features(sample)
    own = own_weights(learned.scores)
    intercept, slope = trust_in_events(training, sample, sampled @ torch.as_tensor(own))
    weights = np.append(np.float32(intercept), slope * own)
    # Where the rewards clearly weigh the score's parts otherwise than the events did, they have their way.
    # The columns are centred, or one that hardly varies in the logs would get a weight as a second intercept.
    means = sampled.mean(dim=0)
    corrections = _useful_weights(_with_term(training, sample, features, weights), sample, list((sampled - means).T))
    if corrections is not None:
        corrections[0] -= float(means @ torch.as_tensor(corrections[1:]))
        weights += corrections
    scores = with_weights(learned.scores, weights[1:])
    by_events = _with_term(training, rows, features, weights)

    # A model has one table of neighbours. Where the events are few, that of the logged histories may be the better.
    if learned.summary.count < len(rows):
        weights[3:] = 0
        history, by_logs = _fit_history(_with_term(training, rows, features, weights), rows, sample)
        gains = training.losses(sample, by_events.offset(sample)) - training.losses(sample, by_logs.offset(sample))
        if history is not None and significantly_positive(gains, training.config.term_errors):
            return scores, history, by_logs
    return scores, CrossFittedHistory(scores.history, [scores.history], np.zeros(len(data), np.int64)), by_events


def _with_term(
    training: TrainingSet, rows: Indices, features: Callable[[Indices], Tensor], weights: NDArray[np.float32]
) -> TrainingSet:
    """`weights` are an intercept, and then one for each of the features [rows, features]."""
    logged = torch.zeros(len(training.data))
    for part in chunks(rows, CHUNK_ROWS):
        logged[part] = features(part) @ torch.as_tensor(weights[1:])
    return training.with_term(float(weights[0]), logged)


def _first_seen(training: TrainingSet, rows: Indices) -> dict[str, NDArray[np.float64]]:
    """When each feature version's action was first logged, where the catalogue turns over.

    In a steady catalogue that would only tell a rare action from a common one.
    """
    data = training.data
    if training.period is None:
        return {}
    action = data.action[rows]
    time = data.provenance.time[rows] - data.provenance.time[rows].mean()
    counts = np.bincount(action)
    within_squares = ((time - np.bincount(action, time)[action] / counts[action]) ** 2).sum()
    degrees_of_freedom = len(rows) - np.count_nonzero(counts)
    if not within_squares < training.config.age.max_lifetime_share * degrees_of_freedom * time.var():
        return {}
    first = np.full(len(data.actions.ids), np.nan)
    np.fmin.at(first, data.action, data.provenance.time)
    return {FIRST_SEEN: first[data.actions.owner]}


def _age_knots(ages: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """From 0, with about equally many rows between each two, and one more knot among the oldest."""
    known = ages[ages >= 0]
    if not len(known):
        return np.zeros(1)
    shares = np.append(np.arange(1, count - 1) / (count - 1), [1 - 1 / (2 * (count - 1)), 1 - 1 / (8 * (count - 1))])
    return np.unique(np.append(0, np.quantile(known, shares)))


def _useful_weights(training: TrainingSet, rows: Indices, columns: list[Tensor]) -> NDArray[np.float32] | None:
    """An intercept and a weight for each column [rows]. None unless they clearly predict the rewards better."""
    offset = training.offset(rows)
    weights, predictor = training.calibrate(rows, offset, *columns, first_weight=0)
    _, constant = training.calibrate(rows, offset, torch.zeros(len(rows)), first_weight=0)
    gains = training.losses(rows, constant) - training.losses(rows, predictor)
    # The weights were fitted on these rows, and each gains half a unit by chance, as in Akaike's criterion.
    if significantly_positive(gains - len(columns) / len(rows), training.config.term_errors):
        fitted: NDArray[np.float32] = weights.cpu().numpy()
        return fitted
    return None

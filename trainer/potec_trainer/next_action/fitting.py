"""From events to a `NextActionModel`, and how well it finds the next action of subjects that it has not seen."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from potec.findings import EventSummary, HitRates
from potec.history import HistoryModel
from potec.sequence import SequenceModel
from potec_trainer.configs.next_action import NextActionConfig
from potec_trainer.data.event_scores import EventScores, NextActionModel
from potec_trainer.data.events import Events, Indices
from potec_trainer.next_action.embeddings import EmbeddingFit, Embeddings
from potec_trainer.next_action.moments import Moments, WeightedDraws
from potec_trainer.next_action.neighbours import count_events
from potec_trainer.next_action.ranking import PRIOR_WEIGHTS, fit_weights, with_weights
from potec_trainer.progress import task

MIN_SUBJECTS = 10  # with a history. Fewer are too few to hold any out.
MAX_TESTED_EVENTS = 3000
MAX_TESTED_PER_SUBJECT = 20


def fit_next_action(
    all_events: Events, path: str, actions: int, served: int, config: NextActionConfig, seed: int
) -> NextActionModel:
    """`path` names the contexts' field for the history. The first `served` of the actions are in the catalogue."""
    rng = np.random.default_rng(seed)
    events = all_events.newest(config.targets.max_events_per_subject)
    moments = Moments(events, config.targets)
    is_held_out = _held_out_subjects(events, config, rng)[events.subject]
    weights, hit_rates = PRIOR_WEIGHTS, None
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        embedding_fit = EmbeddingFit(moments, actions, config.embeddings, rng)
        if is_held_out.any():
            embeddings = embedding_fit.fit_without(is_held_out)
            held_out = Moments(events.where(is_held_out), config.targets)
            with task("Trying it on held-out subjects", None):
                others = Moments(events.where(~is_held_out), config.targets)
                draft = _scores(embeddings, count_events(path, others, actions, config))
                weights = fit_weights(draft, held_out, config.ranking, rng)
                hit_rates = _hit_rates(with_weights(draft, weights), held_out.events, config.top)
        embeddings = embedding_fit.finish(is_held_out)
    with task("Counting neighbours", None):
        scores = with_weights(_scores(embeddings, count_events(path, moments, actions, config)), weights)
    # The weights are those of subjects with a history, for whom popularity may count for nothing.
    scores = replace(scores, sequence=replace(scores.sequence, newcomer=_popularity_alone(embeddings)))

    draw = WeightedDraws(np.arange(len(events)), events.counts[events.subject] ** -0.5)
    histories = events.histories(draw(min(config.sample_histories, len(events)), rng))
    subjects = int(np.count_nonzero(events.counts))
    summary = EventSummary(len(all_events), subjects, events.dislikes, events.min_rating, hit_rates)
    leaders = _leaders(scores, histories, served, config)
    return NextActionModel(scores, histories, leaders, summary, served_share=float(np.mean(events.action < served)))


def _held_out_subjects(events: Events, config: NextActionConfig, rng: np.random.Generator) -> NDArray[np.bool_]:
    """[subjects]"""
    with_history = np.flatnonzero(events.counts > 1)
    is_held_out = np.zeros(len(events.counts), bool)
    if len(with_history) >= MIN_SUBJECTS:
        share = min(config.held_out_share, config.max_held_out_events / events.counts[with_history].sum())
        is_held_out[rng.choice(with_history, round(share * len(with_history)), replace=False)] = True
    return is_held_out


def _scores(embeddings: Embeddings, history: HistoryModel) -> EventScores:
    """With the weight 1 for popularity and for the embeddings, and 0 for the history's terms."""
    # An action that nobody took has 0, like one that is added after the training.
    log_popularity = history.statistics[:, 0] - history.statistics[:, 0].min()
    bias = np.append(np.float32(1), embeddings.bias)
    sequence = SequenceModel(
        history.path, np.pad(embeddings.weights, ((0, 0), (1, 0))), bias, _popularity_alone(embeddings)
    )
    return EventScores(np.column_stack([log_popularity, embeddings.vectors]), sequence, history)


def _popularity_alone(embeddings: Embeddings) -> NDArray[np.float32]:
    return np.append(np.float32(1), np.zeros_like(embeddings.bias))


def _hit_rates(scores: EventScores, held_out: Events, top: int) -> HitRates:
    """How often a subject's last action is among the top, given the history before it.

    Few subjects would give a noisy figure, so then each one's last several actions are tried.
    """
    each = int(np.clip(MAX_TESTED_EVENTS // np.count_nonzero(held_out.counts), 1, MAX_TESTED_PER_SUBJECT))
    moments = np.arange(len(held_out))
    has_history = moments > held_out.starts[held_out.subject]
    last = moments[has_history & (held_out.starts[held_out.subject + 1] - moments <= each)][:MAX_TESTED_EVENTS]
    histories, targets = held_out.histories(last), held_out.action[last]
    # A short catalogue would fit into the list whole, and any ranking would then hit.
    top = max(1, min(top, len(scores.vectors) // 5))
    hits = [(row >= row[target]).sum() <= top for row, target in zip(scores.scores(histories), targets, strict=True)]
    # The best-sellers are tried with and without the history's own actions, and credited with the better.
    rank = np.argsort(np.argsort(-scores.vectors[:, 0], kind="stable"))
    with_history = rank[targets] < top
    without_history = [
        target not in history and rank[target] - len({a for a in history if a >= 0 and rank[a] < rank[target]}) < top
        for history, target in zip(histories.tolist(), targets.tolist(), strict=True)
    ]
    subjects = len(np.unique(held_out.subject[last]))
    return HitRates(top, subjects, float(np.mean(hits)), float(max(with_history.mean(), np.mean(without_history))))


def _leaders(scores: EventScores, histories: NDArray[np.int32], served: int, config: NextActionConfig) -> Indices:
    """The most frequent first. They look twice as deep as a slate of ten, since a request may exclude some."""
    depth = min(2 * config.top, served)
    counts = np.zeros(served, np.int64)
    for dense in scores.dense_scores(histories):
        counts[np.argpartition(dense[:served], -depth)[-depth:]] += 1
    return np.argsort(-counts, kind="stable")[: min(config.max_leaders, np.count_nonzero(counts))]

"""Match features: a context shares a value with an action, such as a query's word with a title.

Low-rank factors cannot learn "equal" over many values. A code for each value, the same on both sides, can: the dot
product of two codes is 1 for equal values, and about 0 otherwise. Where a text model reads both
sides, the cosine of their texts is one more such feature.
"""

import heapq
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from potec.features.encoder import Encoder
from potec.features.fields import Category, Terms
from potec_trainer.configs.default import MatchConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import subsample
from potec_trainer.nn.layers import Linear
from potec_trainer.nn.scorer import Scorer
from potec_trainer.reward_models.text_space import text_space
from potec_trainer.reward_models.training_set import TrainingSet

MAX_CORRELATION_ROWS = 200_000
MIN_COSINE_STD = 0.01
Vocabulary = dict[str, int]  # each value's token, or each action's number


class _Overlap(NamedTuple):
    values: list[str]  # that a field of the context shares with a field of the actions, or with their ids
    context: Vocabulary
    action: Vocabulary


def match_features(training: TrainingSet, rows: Indices) -> list[Scorer]:
    """A score of about 1 for each shared value, for the pairs of fields where that goes most with the reward.

    No correlation is too weak. A logging policy that knows of a match takes worse actions for its sake, which hides
    the match's worth.
    """
    data = training.data
    config = training.config.matches
    rows = subsample(rows, MAX_CORRELATION_ROWS)

    def correlation(match: Scorer) -> float:
        score_and_target = torch.stack([match.logged(data, rows), training.target(rows)])
        return abs(float(torch.corrcoef(score_and_target)[0, 1].nan_to_num()))

    matches = (_match_scorer(data, overlap, config) for overlap in _largest_overlaps(data, config))
    best_cosine = heapq.nlargest(1, _cosines(training, rows), key=correlation)
    return heapq.nlargest(config.max_kept, matches, key=correlation) + best_cosine


def _cosines(training: TrainingSet, rows: Indices) -> Iterator[Scorer]:
    """One for each pair of a context's text and an action's, scaled to a standard deviation of 1 over the rows."""
    data = training.data
    space = text_space(data, training.config.text)
    if space is None:
        return
    for context, action in product(space.context.unbind(dim=1), space.action.unbind(dim=1)):
        cosine = Scorer.of_features(data, Linear.of_values(context), Linear.of_values(action), context.shape[1])
        yield cosine.scaled(1 / max(float(cosine.logged(data, rows).std(correction=0)), MIN_COSINE_STD))


def _largest_overlaps(data: Dataset, config: MatchConfig) -> list[_Overlap]:
    def vocabularies(encoder: Encoder) -> list[Vocabulary]:
        return [field.tokens for field in encoder.fields if isinstance(field, Category | Terms)][: config.max_fields]

    overlaps = [
        _Overlap([value for value in context if value in action], context, action)
        for context in vocabularies(data.context_encoder)
        for action in [*vocabularies(data.action_encoder), data.actions.number]
    ]
    overlaps = [overlap for overlap in overlaps if len(overlap.values) >= config.min_shared_values]
    return sorted(overlaps, key=lambda overlap: -len(overlap.values))[: config.max_tried]


def _match_scorer(data: Dataset, overlap: _Overlap, config: MatchConfig) -> Scorer:
    count = len(overlap.values)
    size = min(count, config.code_size)
    codes = torch.eye(count) if count == size else torch.randn(count, size).sign() / size**0.5

    def code_table(length: int, vocabulary: Vocabulary) -> Tensor:
        indices = torch.tensor([vocabulary[value] for value in overlap.values])
        return torch.zeros(length, size).index_copy(0, indices, codes)

    context = Linear.of_tokens(data.context_encoder, code_table(data.context_encoder.vocabulary, overlap.context))
    if overlap.action is data.actions.number:
        return Scorer.of_ids(data, context, code_table(len(data.actions.ids), overlap.action))
    action = Linear.of_tokens(data.action_encoder, code_table(data.action_encoder.vocabulary, overlap.action))
    return Scorer.of_features(data, context, action, size)

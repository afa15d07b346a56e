"""Values that a context shares with an action: the last category seen and the action's, a query's word and a title's.

Low-rank factors cannot learn "equal" over many values. A code for each value, the same on both sides, can.
"""

import heapq

import torch
from torch import Tensor

from potec.features.fields import Category, Terms
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.learning.lesson import Lesson, thinned
from potec_trainer.learning.scorer import Scorer
from potec_trainer.networks.nets import Linear

CODE = 64  # more shared values than this get random codes, which are only nearly orthogonal
MOST_TRIED, MOST_KEPT = 6, 2
MOST_FIELDS = 30
Table = dict[str, int]


def likely_matches(lesson: Lesson, rows: Indices) -> list[Scorer]:
    """A score of about 1 for each shared value, for the pairs of fields where that goes most with the reward.

    No correlation is too weak: a logger that knows of a match takes worse actions for its sake, which hides its worth.
    """
    rows = thinned(rows, 200_000)
    matches = (_coded(lesson.data, *overlap) for overlap in _overlaps(lesson.data)[:MOST_TRIED])

    def correlation(match: Scorer) -> float:
        both = torch.stack([match.logged(lesson.data, rows), lesson.target(rows)])
        return abs(float(torch.corrcoef(both)[0, 1].nan_to_num()))

    return heapq.nlargest(MOST_KEPT, matches, key=correlation)


def _overlaps(data: Dataset) -> list[tuple[Table, Table, bool]]:
    """Pairs of a context's field and an action's field or id, those that share the most values first."""
    contexts, actions = (
        [field.tokens for field in encoder.fields if isinstance(field, Category | Terms)][:MOST_FIELDS]
        for encoder in (data.context_encoder, data.action_encoder)
    )
    others = [*((tokens, False) for tokens in actions), (data.actions.number, True)]
    shared = [(sum(v in theirs for v in mine), mine, theirs, by_id) for mine in contexts for theirs, by_id in others]
    return [pair[1:] for pair in sorted(shared, key=lambda pair: -pair[0]) if pair[0] >= 3]


def _coded(data: Dataset, mine: Table, theirs: Table, by_id: bool) -> Scorer:
    values = [value for value in mine if value in theirs]
    codes = torch.eye(len(values)) if len(values) <= CODE else torch.randn(len(values), CODE).sign() / CODE**0.5
    size = codes.shape[1]

    def table(rows: int, places: Table) -> Tensor:
        return torch.zeros(rows, size).index_copy(0, torch.tensor([places[value] for value in values]), codes)

    contexts, actions, count = data.context_encoder, data.action_encoder, len(data.actions.ids)
    context = Linear(torch.zeros(contexts.width, size), table(contexts.vocabulary, mine), torch.zeros(size))
    if by_id:
        return Scorer(context, Linear.constant(actions, torch.zeros(size)), table(count, theirs))
    action = Linear(torch.zeros(actions.width, size), table(actions.vocabulary, theirs), torch.zeros(size))
    return Scorer(context, action, torch.zeros(1, size).expand(count, -1))

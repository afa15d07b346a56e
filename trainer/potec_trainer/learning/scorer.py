"""A score that is the dot product of a context's query and an action's vector. Sums of such scores are one too."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.networks.nets import CHUNK, Joined, Linear, Mapped, Net


@dataclass(frozen=True)
class Scorer:
    context: Net
    action: Net
    own: Tensor  # [action, dimension], added to what the features give

    @classmethod
    def by_action(cls, data: Dataset, scores: Tensor) -> "Scorer":
        """One score for each action, whatever the context."""
        one = Linear.constant(data.context_encoder, torch.ones(1))
        return cls(one, Linear.constant(data.action_encoder, torch.zeros(1)), scores[:, None])

    def queries(self, data: Dataset, rows: Indices) -> Tensor:
        return self.context.apply_to(data.contexts, rows)

    def vectors(self, data: Dataset, descriptions: Indices) -> Tensor:
        own = self.own[torch.as_tensor(data.actions.owner[descriptions])]
        return self.action.apply_to(data.actions.features, descriptions).add_(own)

    def logged(self, data: Dataset, rows: Indices) -> Tensor:
        """The score of each row's own action."""
        return torch.cat([self._logged(data, part) for part in chunks(rows)])

    def times(self, weight: float) -> "Scorer":
        return Scorer(Mapped(self.context, weight * torch.ones(self.own.shape[1])), self.action, self.own)

    def _logged(self, data: Dataset, rows: Indices) -> Tensor:
        descriptions, place = np.unique(data.description[rows], return_inverse=True)
        return (self.queries(data, rows) * self.vectors(data, descriptions.astype(np.int64))[place]).sum(dim=1)


def total(*scorers: Scorer) -> Scorer:
    if len(scorers) == 1:
        return scorers[0]
    context, action = Joined(*(s.context for s in scorers)), Joined(*(s.action for s in scorers))
    return Scorer(context, action, torch.cat([scorer.own for scorer in scorers], dim=1))


def chunks(rows: Indices, size: int = CHUNK) -> Iterator[Indices]:
    return (rows[start : start + size] for start in range(0, max(len(rows), 1), size))

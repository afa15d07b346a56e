"""A score for every context and action, as a dot product. It is the h of a reward model, or a policy's logit."""

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.methods.offered import Offered
from potec_trainer.networks.nets import Linear, Net, Summed, Tower, inputs

HIDDEN = (64, 64, 64)  # the paper's networks have three hidden layers
DIMENSION = 32  # of an action's vector


def context_network(data: Dataset, outputs: int) -> Net:
    """The linear path beside the hidden layers learns from far fewer rows than they do."""
    return Summed(Tower(data.context_encoder, [*HIDDEN, outputs]), Linear.random(data.context_encoder, outputs, 0.03))


class Scorer(nn.Module):
    def __init__(self, data: Dataset) -> None:
        super().__init__()
        self.data = data
        self.query = context_network(data, DIMENSION)
        self.action = Tower(data.action_encoder, [HIDDEN[0], DIMENSION])
        self.own = nn.Parameter(torch.zeros(len(data.actions.ids), DIMENSION))
        self._today = inputs(data.actions.features, np.arange(len(data.actions.ids)))
        self._frozen: Tensor | None = None

    def queries(self, rows: Indices) -> Tensor:
        queries: Tensor = self.query(inputs(self.data.contexts, rows))
        return queries

    def vectors(self, descriptions: Indices) -> Tensor:
        described: Tensor = self.action(inputs(self.data.actions.features, descriptions))
        return described + self.own.index_select(0, torch.as_tensor(self.data.actions.owner[descriptions]))

    def catalogue(self) -> Tensor:
        """Every action's vector, by today's features."""
        return self.action(self._today) + self.own if self._frozen is None else self._frozen

    def logged(self, rows: Indices) -> Tensor:
        """[rows]: the score of the logged action, by the features that it had then."""
        return (self.queries(rows) * self.vectors(self.data.description[rows].astype(np.int64))).sum(dim=1)

    def table(self, rows: Indices, offer: Offered) -> Tensor:
        """[rows, actions]: for a batch, never for a whole log."""
        queries = self.queries(rows)
        table = queries @ self.catalogue().T
        if not len(offer.places):
            return table
        places, actions = torch.as_tensor(offer.places), torch.as_tensor(self.data.actions.owner[offer.descriptions])
        return table.index_put((places, actions.long()), (queries[places] * self.vectors(offer.descriptions)).sum(1))

    def freeze(self) -> None:
        self.requires_grad_(False)
        self._frozen = self.catalogue()

    @torch.no_grad()
    def profiles(self, rows: Indices) -> Tensor:
        """Vectors whose distance is the root mean square, over contexts, of the difference of two actions' scores."""
        queries = self.queries(rows[:: max(1, len(rows) // 4096)])
        _, sizes, axes = torch.linalg.svd(queries / len(queries) ** 0.5, full_matrices=False)
        profiles: Tensor = self.catalogue() @ axes.T * sizes
        return profiles

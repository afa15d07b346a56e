"""The two-tower model: a score is the dot product of a context's query and an action's vector.

Every h, every second stage and every softmax policy is one. So is a sum of them, which is why a blend can be served.
"""

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.configs.paper import NetworkConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import chunks
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.nn.layers import MLP, Affine, Concat, Linear, Net, Sum


class Scorer(nn.Module):
    """score(x, a) = context(x) . (action(the features of a) + id_embeddings[a])"""

    def __init__(self, context: Net, action: Net, id_embeddings: Tensor) -> None:
        super().__init__()
        self.context = context
        self.action = action
        self.id_embeddings = id_embeddings  # [actions, dimension]
        self._frozen_catalogue: Tensor | None = None

    @classmethod
    def network(cls, data: Dataset, config: NetworkConfig) -> "Scorer":
        """An untrained scorer with a neural network on each side."""
        context = context_network(data, config.dimension, config)
        action = MLP(data.action_encoder, [config.hidden_sizes[0], config.dimension])
        return cls(context, action, nn.Parameter(torch.zeros(len(data.actions.ids), config.dimension)))

    @classmethod
    def of_ids(cls, data: Dataset, context: Net, id_embeddings: Tensor) -> "Scorer":
        """A scorer that ignores the actions' features."""
        return cls(context, Linear.constant(data.action_encoder, torch.zeros(id_embeddings.shape[1])), id_embeddings)

    @classmethod
    def of_features(cls, data: Dataset, context: Net, action: Net, dimension: int) -> "Scorer":
        """A scorer that ignores the actions' ids."""
        return cls(context, action, torch.zeros(1, dimension).expand(len(data.actions.ids), -1))

    @classmethod
    def of_biases(cls, data: Dataset, biases: Tensor) -> "Scorer":
        """One score [actions] for each action, whatever the context."""
        return cls.of_ids(data, Linear.constant(data.context_encoder, torch.ones(1)), biases[:, None])

    @property
    def dimension(self) -> int:
        return self.id_embeddings.shape[1]

    def queries(self, data: Dataset, rows: Indices) -> Tensor:
        """[rows, dimension]"""
        return self.context.apply_to(data.contexts, rows)

    def vectors(self, data: Dataset, feature_versions: Indices) -> Tensor:
        """[feature versions, dimension]. An action's own number is also that of today's version of its features."""
        actions = torch.as_tensor(data.actions.owner[feature_versions])
        from_features = self.action.apply_to(data.actions.features, feature_versions)
        return from_features.add_(self.id_embeddings.index_select(0, actions))

    def catalogue(self, data: Dataset) -> Tensor:
        """[actions, dimension]: every action's vector, by today's features."""
        if self._frozen_catalogue is not None:
            return self._frozen_catalogue
        return self.vectors(data, np.arange(len(data.actions.ids)))

    def logged(self, data: Dataset, rows: Indices) -> Tensor:
        """[rows]: the score of each row's logged action, by the features that it had then."""
        scores = []
        for part in chunks(rows):
            versions, of_row = np.unique(data.feature_version[part], return_inverse=True)
            vectors = self.vectors(data, versions.astype(np.int64)).index_select(0, torch.as_tensor(of_row))
            scores.append((self.queries(data, part) * vectors).sum(dim=1))
        return torch.cat(scores)

    def table(self, data: Dataset, rows: Indices, eligibility: BatchEligibility) -> Tensor:
        """[rows, actions]: every score. This is for a batch, and never for a whole log."""
        queries = self.queries(data, rows)
        table = queries @ self.catalogue(data).T
        if not len(eligibility.changed_rows):
            return table
        changed_rows = torch.as_tensor(eligibility.changed_rows)
        changed_actions = torch.as_tensor(data.actions.owner[eligibility.changed_versions]).long()
        scores = (queries[changed_rows] * self.vectors(data, eligibility.changed_versions)).sum(dim=1)
        return table.index_put((changed_rows, changed_actions), scores)

    def freeze(self, data: Dataset) -> None:
        """Ends the training, after which the catalogue's vectors need be worked out only once."""
        self.requires_grad_(False)
        self._frozen_catalogue = self.catalogue(data)

    def scaled(self, weight: float) -> "Scorer":
        return Scorer(Affine(self.context, weight * torch.ones(self.dimension)), self.action, self.id_embeddings)


def sum_of(*scorers: Scorer) -> Scorer:
    """The scorer whose score is the sum of theirs."""
    if len(scorers) == 1:
        return scorers[0]
    context = Concat(*(scorer.context for scorer in scorers))
    action = Concat(*(scorer.action for scorer in scorers))
    return Scorer(context, action, torch.cat([scorer.id_embeddings for scorer in scorers], dim=1))


def context_network(data: Dataset, outputs: int, config: NetworkConfig) -> Net:
    """A multilayer perceptron with a linear path beside it, which learns from far fewer rows."""
    hidden_path = MLP(data.context_encoder, [*config.hidden_sizes, outputs])
    return Sum(hidden_path, Linear.random(data.context_encoder, outputs, config.skip_std))

"""The reward model f(x, a) = g(x, c) + h(x, a). With one cluster it is the baselines' plain regression."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.learning.pairs import NO_PARTNER, partners
from potec_trainer.methods.offered import Offered
from potec_trainer.methods.recipe import REWARDS, Recipe
from potec_trainer.methods.scorer import DIMENSION, Scorer, context_network
from potec_trainer.methods.stopping import descend_to_best
from potec_trainer.networks.nets import Mapped, inputs

ENOUGH_PAIRS = 0.5  # of the rows; with fewer, pairwise regression would throw away too much of the log
MOST_POSITIONS = 20
POSITION_GAIN = 10.0  # lets an effect that is a single number keep up with the networks, and outgrow the weight decay
# On an action's own vector, against the sum of the squared errors. Without features, that vector is all there is.
RIDGE, RIDGE_WITHOUT_FEATURES = 100.0, 3.0
UNTRIED = 128  # actions of each kind that pessimism draws for a batch


class Rewards(Protocol):
    """What a policy's objective asks of a reward model. Rewards are standardised."""

    def reward(self, rows: Indices) -> Tensor:
        """[rows]: r"""

    def residual(self, rows: Indices) -> Tensor:
        """[rows]: r - f(x, a)"""

    def table(self, rows: Indices, offer: Offered) -> Tensor:
        """[rows, actions]: f"""


class RewardModel(nn.Module):
    def __init__(self, data: Dataset, rows: Indices, clusters: ClusterMap) -> None:
        super().__init__()
        self.data, self.clusters = data, clusters
        self.offset = float(np.average(data.reward[rows], weights=data.weight[rows]))
        self.scale = float(data.reward[rows].std()) or 1.0
        self.h = Scorer(data)
        self.g = Mapped(context_network(data, DIMENSION), torch.randn(DIMENSION, len(clusters)) / DIMENSION**0.5)
        self._by_position = nn.Parameter(torch.zeros(min(int(data.position[rows].max()), MOST_POSITIONS)))
        self.curves: dict[str, list[float]] = {}
        self._cluster = torch.as_tensor(clusters.of_action).long()

    def reward(self, rows: Indices) -> Tensor:
        return torch.as_tensor((self.data.reward[rows] - self.offset) / self.scale).float()

    def position_effects(self) -> Tensor:
        return POSITION_GAIN * self._by_position

    def after_h(self, rows: Indices) -> Tensor:
        """r - h(x, a), less the effect of the place in a slate."""
        left = self.reward(rows) - self.h.logged(rows)
        if not len(self._by_position):
            return left
        position = torch.as_tensor(self.data.position[rows]).long().clamp(max=len(self._by_position))
        return left - nn.functional.pad(self.position_effects(), (1, 0))[position]

    def residual(self, rows: Indices) -> Tensor:
        cluster = self._cluster[torch.as_tensor(self.data.action[rows]).long()]
        trunk: Tensor = self.g.inner(inputs(self.data.contexts, rows))
        return self.after_h(rows) - (trunk * self.g.weight.T[cluster]).sum(dim=1) - self.g.bias[cluster]

    def table(self, rows: Indices, offer: Offered) -> Tensor:
        effects: Tensor = self.g(inputs(self.data.contexts, rows))
        return self.h.table(rows, offer) + (effects if len(self.clusters) == 1 else effects[:, self._cluster])

    def representations(self) -> Tensor:
        """[actions, dimensions]: what f knows of each action, as its vector in h and its cluster's in g."""
        return torch.cat([self.h.catalogue(), self.g.weight.T[self._cluster]], dim=1)

    def penalised(
        self, loss: Callable[[Indices], Tensor], rows: Indices, pessimism: float = 0.0
    ) -> Callable[[Indices], Tensor]:
        """The loss, with a ridge on the actions' own vectors and, if asked, a pull on untried actions."""
        lowest = (float(np.quantile(self.data.reward[rows], 0.1)) - self.offset) / self.scale
        ridge = (RIDGE if self.data.action_encoder.fields else RIDGE_WITHOUT_FEATURES) / len(rows)
        rng = np.random.default_rng(0)

        def total(batch: Indices) -> Tensor:
            value = loss(batch)
            if pessimism:
                drawn = rng.integers(len(self._cluster), size=UNTRIED)
                others = np.append(drawn, self.data.action[rng.choice(rows, UNTRIED)])
                effects = self.g(inputs(self.data.contexts, batch))[:, self._cluster[others]]
                predicted = self.h.queries(batch) @ self.h.vectors(others).T + effects
                value = value + pessimism * ((predicted - lowest) ** 2).mean()
            # Held-out rows, which are judged with no gradient, owe nothing to the ridge.
            return value + ridge * (self.h.own**2).sum() if torch.is_grad_enabled() else value

        return total

    def freeze(self) -> "RewardModel":
        self.h.freeze()
        return self.requires_grad_(False)


def weighted_mean(values: Tensor, data: Dataset, rows: Indices) -> Tensor:
    weight = torch.as_tensor(data.weight[rows])
    return (values * weight).sum() / weight.sum()


def one_cluster(data: Dataset) -> ClusterMap:
    return ClusterMap.numbered(np.zeros(len(data.actions.ids), np.int32))


def regress(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int, recipe: Recipe = REWARDS) -> RewardModel:
    """Conventional regression: g and h together."""
    model = RewardModel(data, rows, clusters)

    def loss(batch: Indices) -> Tensor:
        return weighted_mean(model.residual(batch) ** 2, data, batch)

    penalised = model.penalised(loss, rows, recipe.pessimism)
    model.curves["rewards"] = descend_to_best("Rewards", model, penalised, data, rows, recipe, seed)
    return model.freeze()


def regress_in_two_steps(data: Dataset, rows: Indices, clusters: ClusterMap, seed: int) -> RewardModel:
    """h from pairs, then g from what h leaves. Where pairs are few, the paper falls back on `regress`."""
    partner = partners(data, rows, clusters, seed)
    if partner is None or len(paired := rows[partner[rows] != NO_PARTNER]) < ENOUGH_PAIRS * len(rows):
        return regress(data, rows, clusters, seed)
    model = RewardModel(data, rows, clusters)

    def bias(batch: Indices) -> Tensor:
        return weighted_mean((model.after_h(batch) - model.after_h(partner[batch])) ** 2, data, batch)

    def variance(batch: Indices) -> Tensor:
        return weighted_mean(model.residual(batch) ** 2, data, batch)

    model.curves["pairs"] = descend_to_best("Pairs", model, model.penalised(bias, paired), data, paired, REWARDS, seed)
    model.freeze().g.requires_grad_(True)
    model.curves["cluster_effect"] = descend_to_best("Cluster effect", model.g, variance, data, rows, REWARDS, seed)
    return model.freeze()

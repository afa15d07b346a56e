"""g and h as neural networks on standardised rewards, as in Saito, Yao and Joachims (2024).

With one cluster, this is the plain regression of the paper's baselines.
"""

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.configs.paper import PaperConfig
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.layers import Affine
from potec_trainer.nn.scorer import Scorer, context_network
from potec_trainer.nn.training_loop import Curve, Loss, weighted_mean
from potec_trainer.nn.validation import minimise_with_early_stopping, validation_mask
from potec_trainer.objectives import pairwise_loss
from potec_trainer.reward_models.likelihood import Likelihood
from potec_trainer.reward_models.model import ClusterEffect, PositionEffects, RewardModel
from potec_trainer.reward_models.pairs import NO_PARTNER, partners


class RewardNetwork:
    """Makes an untrained reward model `f`. Each `fit` method trains it in one way, and returns it frozen."""

    def __init__(self, data: Dataset, rows: Indices, clusters: ClusterMap, config: PaperConfig, seed: int) -> None:
        self._data = data
        self._rows = rows
        self._config = config
        self._seed = seed
        self.curves: dict[str, Curve] = {}

        shape = config.network
        mean = float(np.average(data.reward[rows], weights=data.weight[rows]))
        likelihood = Likelihood("identity", offset=mean, scale=float(data.reward[rows].std()) or 1.0)
        h = Scorer.network(data, shape)
        hidden = context_network(data, shape.dimension, shape)
        head = torch.randn(shape.dimension, len(clusters)) / shape.dimension**0.5
        g = ClusterEffect(clusters, Affine(hidden, head)).requires_grad_()
        self.f = RewardModel(likelihood, 0.0, PositionEffects(data, shape.max_positions, shape.position_scale), g, h)

    def fit(self) -> RewardModel:
        """Conventional regression: g and h together."""
        loss = self._with_pessimism(self._squared_error) if self._config.regression.pessimism else self._squared_error
        self.curves["rewards"] = self._train("Rewards", self.f, self._with_ridge(loss, self._rows), self._rows)
        return self._freeze()

    def fit_in_two_steps(self) -> RewardModel:
        """The paper's two-step regression: h from pairs, and then g from what h leaves. With few pairs, `fit`."""
        data, f = self._data, self.f
        partner = partners(data, self._rows, f.g.clusters, self._seed)
        paired = self._rows[partner[self._rows] != NO_PARTNER]
        if len(paired) < self._config.network.min_paired_share * len(self._rows):
            return self.fit()

        def squared_pair_error(batch: Indices) -> Tensor:
            difference = f.predictor_without_g(data, batch) - f.predictor_without_g(data, partner[batch])
            losses = pairwise_loss("identity", difference, f.target(data, batch), f.target(data, partner[batch]))
            # The loss is a quarter of the squared error, on whose scale the ridge is set.
            return 4 * weighted_mean(losses, data, batch)

        self.curves["pairs"] = self._train("Pairs", f, self._with_ridge(squared_pair_error, paired), paired)
        self._freeze().g.requires_grad_()
        self.curves["cluster_effect"] = self._train("Cluster effect", f.g, self._squared_error, self._rows)
        return self._freeze()

    def fit_lipschitz(self) -> RewardModel:
        """Regression in which h is 1-Lipschitz in the action's vector, so that near actions have near rewards.

        h is linear in that vector, so the length of a context's query is its exact Lipschitz constant there.
        """

        def loss(batch: Indices) -> Tensor:
            excess = (self.f.h.queries(self._data, batch).norm(dim=1) - 1).relu()
            penalty = self._config.network.lipschitz_penalty * weighted_mean(excess**2, self._data, batch)
            return self._squared_error(batch) + penalty

        self._train("Embedding", self.f, self._with_ridge(loss, self._rows), self._rows)
        return self._freeze()

    def _squared_error(self, batch: Indices) -> Tensor:
        return weighted_mean(self.f.residual(self._data, batch) ** 2, self._data, batch)

    def _with_ridge(self, loss: Loss, rows: Indices) -> Loss:
        shape = self._config.network
        ridge = (shape.ridge if self._data.action_encoder.fields else shape.ridge_without_features) / len(rows)

        def penalised(batch: Indices) -> Tensor:
            # Validation runs with no gradient, and its rows owe nothing to the penalty.
            if not torch.is_grad_enabled():
                return loss(batch)
            return loss(batch) + ridge * (self.f.h.id_embeddings**2).sum()

        return penalised

    def _with_pessimism(self, loss: Loss) -> Loss:
        """Pulls f toward a low reward for actions that a row did not try, or it would think well of them all."""
        data, f, shape = self._data, self.f, self._config.network
        low_target = float(f.likelihood.target(np.quantile(data.reward[self._rows], [shape.pessimism_quantile]))[0])
        rng = np.random.default_rng(0)

        def penalised(batch: Indices) -> Tensor:
            random_actions = rng.integers(len(data.actions.ids), size=shape.pessimism_actions)
            logged_actions = data.action[rng.choice(self._rows, shape.pessimism_actions)]
            untried = np.append(random_actions, logged_actions)
            effects = f.g.table(data, batch)[:, torch.as_tensor(f.g.clusters.of_action[untried])]
            predicted = f.h.queries(data, batch) @ f.h.vectors(data, untried).T + effects
            return loss(batch) + self._config.regression.pessimism * ((predicted - low_target) ** 2).mean()

        return penalised

    def _train(self, name: str, module: nn.Module, loss: Loss, rows: Indices) -> Curve:
        """A reward network overfits within a few epochs, so every fit stops early."""
        held_out = validation_mask(self._data, rows, self._config.network.early_stopping, self._seed)
        return minimise_with_early_stopping(name, module, loss, rows, held_out, self._config.regression, self._seed)

    def _freeze(self) -> RewardModel:
        self.f.h.freeze(self._data)
        return self.f.requires_grad_(False)

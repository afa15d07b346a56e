"""The default method."""

import numpy as np
import torch
from torch import nn

from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.descent import Schedule, descend
from potec_trainer.fitted import Fitted, Options
from potec_trainer.networks.nets import Linear, inputs


def fit(data: Dataset, rows: Indices, options: Options) -> Fitted:
    context, action = Linear.random(data.context_encoder, 8), Linear.random(data.action_encoder, 8)
    own = nn.Embedding.from_pretrained(torch.zeros(len(data.actions.ids), 8), freeze=False)
    mean, deviation = data.reward[rows].mean(), data.reward[rows].std() or 1.0

    def loss(batch: Indices) -> torch.Tensor:
        mine = own(torch.as_tensor(data.action[batch]))
        vector = action(inputs(data.actions.features, data.description[batch])) + mine
        predicted = (context(inputs(data.contexts, batch)) * vector).sum(1)
        target = torch.as_tensor((data.reward[batch] - mean) / deviation).float()
        return ((predicted - target) ** 2).mean() + (mine**2).sum(1).mean()

    epochs = max(3, 50_000 // len(rows))
    curve = descend(
        "Rewards", nn.ModuleList([context, action, own]), loss, rows, Schedule(min(epochs, 60), rate=0.03), 0
    )
    count = options.clusters or round(data.actions.served**0.5)
    clusters = ClusterMap.numbered(np.arange(len(data.actions.ids)) % count)
    zero = Linear.constant(data.context_encoder, torch.zeros(len(clusters)))
    return Fitted(
        clusters,
        zero,
        context,
        zero,
        context,
        action,
        own.weight,
        0.1,
        30.0,
        np.ones(len(data.actions.ids), bool),
        reward_offset=mean,
        reward_scale=deviation,
        notes={"curves": {"rewards": curve}},
    )

"""The training loop that every network shares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.data.dataset import Indices
from potec_trainer.progress import task


@dataclass(frozen=True)
class Schedule:
    epochs: int
    batch: int = 512
    rate: float = 0.01  # falls to 0 along a cosine
    decay: float = 0.0  # decoupled weight decay


def descend(
    name: str, module: nn.Module, loss: Callable[[Indices], Tensor], rows: Indices, schedule: Schedule, seed: int
) -> list[float]:
    """Minimises `loss`, a mean over a batch of the rows, by the module's parameters. Returns each epoch's mean loss."""
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimiser = torch.optim.AdamW(parameters, schedule.rate, weight_decay=schedule.decay, fused=True)
    rng = np.random.default_rng(seed)
    per_epoch = math.ceil(len(rows) / schedule.batch)
    steps, curve = schedule.epochs * per_epoch, []
    with task(name, steps) as advance:
        for epoch in range(schedule.epochs):
            total = 0.0
            for step, batch in enumerate(_batches(rows, per_epoch, rng), epoch * per_epoch):
                optimiser.param_groups[0]["lr"] = schedule.rate * (1 + math.cos(math.pi * step / steps)) / 2
                optimiser.zero_grad()
                value = loss(batch)
                value.backward()
                optimiser.step()
                total += value.item()
                advance(1)
            curve.append(total / per_epoch)
    return curve


def _batches(rows: Indices, count: int, rng: np.random.Generator) -> Iterator[Indices]:
    return map(np.sort, np.array_split(rng.permutation(rows), count))

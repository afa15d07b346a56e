"""The training loop that every network shares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor, nn

from potec_trainer.data.dataset import Indices
from potec_trainer.distributed.ranks import check_agreed, in_step
from potec_trainer.distributed.sharding import ShardedGradient, mean_of_ranks
from potec_trainer.distributed.threads import within_cpu_quota
from potec_trainer.optimiser import LazyAdamW
from potec_trainer.progress import task


@dataclass(frozen=True)
class Schedule:
    epochs: int
    batch: int = 512
    rate: float = 0.01  # falls to 0 along a cosine
    decay: float = 0.0  # decoupled weight decay


@within_cpu_quota()
def descend(
    name: str, module: nn.Module, loss: Callable[[Indices], Tensor], rows: Indices, schedule: Schedule, seed: int
) -> list[float]:
    """Minimises `loss`, a mean over a batch of the rows, by the module's parameters. Returns each epoch's mean loss.

    Under `torchrun`, `loss` is given this rank's share of each batch, so it should keep no tally of the rows it sees.
    """
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimiser, rng = LazyAdamW(parameters, schedule.decay), np.random.default_rng(seed)
    per_epoch = math.ceil(len(rows) / schedule.batch)
    steps, curve = schedule.epochs * per_epoch, []
    if in_step():
        check_agreed((name, len(rows), schedule, seed, [tuple(parameter.shape) for parameter in parameters]))
    gradient = ShardedGradient(parameters, loss) if in_step() else partial(_gradient, loss)
    with task(name, steps) as advance:
        for epoch in range(schedule.epochs):
            total = 0.0
            for step, batch in enumerate(_batches(rows, per_epoch, rng), epoch * per_epoch):
                total += gradient(batch).item()
                optimiser.step(schedule.rate * (1 + math.cos(math.pi * step / steps)) / 2)
                advance(1)
            curve.append((mean_of_ranks(total) if in_step() else total) / per_epoch)
    return curve


def _gradient(loss: Callable[[Indices], Tensor], batch: Indices) -> Tensor:
    value = loss(batch)
    value.backward()
    return value


def _batches(rows: Indices, count: int, rng: np.random.Generator) -> Iterator[Indices]:
    return map(np.sort, np.array_split(rng.permutation(rows), count))

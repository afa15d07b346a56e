"""The training loop that every model shares: minibatch AdamW, with a learning rate that falls along a cosine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from potec_trainer.configs.paper import TrainingConfig
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.nn.distributed.ranks import check_agreed, is_distributed
from potec_trainer.nn.distributed.sharding import ShardedGradient, mean_of_ranks
from potec_trainer.nn.distributed.threads import within_cpu_quota
from potec_trainer.nn.optimiser import LazyAdamW
from potec_trainer.progress import task

Loss = Callable[[Indices], Tensor]  # the mean loss of a batch of rows
Curve = list[float]  # the mean loss of each epoch

BATCHES_PER_EPOCH = 16  # until the batches reach their largest size
MIN_BATCH_SIZE = 32
MAX_BATCH_SIZE = 1024
MAX_BATCH_CELLS = 2**23  # of a batch's table of rows by actions


@dataclass(frozen=True)
class Schedule:
    epochs: int
    batch_size: int = 512
    learning_rate: float = 0.01
    weight_decay: float = 0.0

    @classmethod
    def of(cls, config: TrainingConfig, rows: int, actions: int = 1) -> "Schedule":
        """For so many rows, each of which is scored on so many actions. A large log gets fewer epochs."""
        batch_size = max(math.ceil(rows / BATCHES_PER_EPOCH), MIN_BATCH_SIZE)
        batch_size = min(batch_size, MAX_BATCH_SIZE, max_table_rows(actions))
        epochs = config.epochs * min(1.0, math.sqrt(BATCHES_PER_EPOCH * batch_size / rows))
        return cls(max(1, round(epochs)), batch_size, config.learning_rate, config.weight_decay)


def max_table_rows(actions: int) -> int:
    return max(8, MAX_BATCH_CELLS // actions)


@within_cpu_quota()
def minimise(name: str, module: nn.Module, loss: Loss, rows: Indices, schedule: Schedule, seed: int) -> Curve:
    """Minimises the loss by the module's trainable parameters. `name` labels the progress bar.

    Under `torchrun`, `loss` is given this rank's share of each batch, so it should keep no count of the rows it sees.
    """
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimiser = LazyAdamW(parameters, schedule.weight_decay)
    rng = np.random.default_rng(seed)
    batches = math.ceil(len(rows) / schedule.batch_size)
    steps = schedule.epochs * batches

    backward: Loss = partial(_backward, loss)
    if is_distributed():
        check_agreed((name, len(rows), schedule, seed, [tuple(parameter.shape) for parameter in parameters]))
        backward = ShardedGradient(parameters, loss)

    curve = []
    with task(name, steps) as advance:
        for epoch in range(schedule.epochs):
            total = 0.0
            for step, batch in enumerate(np.array_split(rng.permutation(rows), batches), epoch * batches):
                # Sorted rows are quicker to read from a mapped file.
                total += backward(np.sort(batch)).item()
                optimiser.step(schedule.learning_rate * (1 + math.cos(math.pi * step / steps)) / 2)
                advance(1)
            curve.append((mean_of_ranks(total) if is_distributed() else total) / batches)
    return curve


def _backward(loss: Loss, batch: Indices) -> Tensor:
    value = loss(batch)
    value.backward()
    return value


def weighted_mean(values: Tensor, data: Dataset, rows: Indices) -> Tensor:
    """The mean of the values [rows] by the rows' sample weights."""
    weight = torch.as_tensor(data.weight[rows])
    return (values * weight).sum() / weight.sum()

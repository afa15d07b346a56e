"""One batch's gradient, worked out by all of the ranks."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from potec_trainer.data.dataset import Indices

Loss = Callable[[Indices], Tensor]


class ShardedGradient:
    """Each rank takes every n-th row of a batch, and all end with the mean gradient, as one process would.

    DistributedDataParallel averages the dense gradients. It takes sparse ones only from `nn.Embedding` modules, and not
    on GPUs, so those are averaged here.
    """

    def __init__(self, parameters: Sequence[nn.Parameter], loss: Loss) -> None:
        self._parameters = parameters
        self._loss = loss
        self._sparse: list[nn.Parameter] = []
        self._parallel: Loss | None = None
        for parameter in parameters:
            dist.broadcast(parameter.data, src=0)

    def __call__(self, batch: Indices) -> Tensor:
        """Fills the parameters' gradients, and returns this rank's loss."""
        share = _share(batch)
        if self._parallel is None:
            self._parallel = self._wrapped(share)
        value = self._parallel(share)
        value.backward()
        for parameter in self._sparse:
            parameter.grad = _sparse_mean(parameter)
        return value

    def _wrapped(self, rows: Indices) -> Loss:
        """The loss under DistributedDataParallel. Only a trial gradient can tell which parameters are dense."""
        gradients = torch.autograd.grad(self._loss(rows), self._parameters, allow_unused=True)
        dense: list[nn.Parameter] = []
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            is_sparse = gradient is not None and gradient.is_sparse
            (self._sparse if is_sparse else dense).append(parameter)
        if not dense:
            return self._loss
        return DistributedDataParallel(_Objective(dense, self._loss), find_unused_parameters=True, init_sync=False)


class _Objective(nn.Module):
    """A loss as a module, which is what DistributedDataParallel wraps."""

    def __init__(self, parameters: list[nn.Parameter], loss: Loss) -> None:
        super().__init__()
        self.shared = nn.ParameterList(parameters)
        self._loss = loss

    def forward(self, rows: Indices) -> Tensor:
        return self._loss(rows)


def mean_of_ranks(value: float) -> float:
    total = torch.tensor(value, dtype=torch.float64, device="cpu")
    dist.all_reduce(total)
    return total.item() / dist.get_world_size()


def _share(batch: Indices) -> Indices:
    """Every rank gets equally many rows, so that a loss which draws random numbers leaves their generators alike."""
    ranks = dist.get_world_size()
    padded = np.resize(batch, math.ceil(len(batch) / ranks) * ranks)
    return np.sort(padded[dist.get_rank() :: ranks])


def _sparse_mean(parameter: nn.Parameter) -> Tensor:
    own = torch.zeros_like(parameter).to_sparse(1) if parameter.grad is None else parameter.grad
    total = own.coalesce().cpu()
    dist.all_reduce(total)
    return (total / dist.get_world_size()).to(parameter.device)

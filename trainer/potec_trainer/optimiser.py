"""AdamW whose step costs what the batch touched, however large the tables are."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw  # the optimiser classes import torch's compiler, which takes over a second


class LazyAdamW:
    """A parameter with a sparse gradient has only those rows updated: their values, their moments and their decay."""

    def __init__(self, parameters: Sequence[Tensor], decay: float) -> None:
        self._parameters, self._decay = parameters, decay
        self._moments = [(torch.zeros_like(parameter), torch.zeros_like(parameter)) for parameter in parameters]
        self._steps = [torch.zeros((), device=parameter.device) for parameter in parameters]
        self._clear()

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Applies the gradients, and clears them."""
        updates, gathered = [], []
        for parameter, moments, steps in zip(self._parameters, self._moments, self._steps, strict=True):
            if (gradient := parameter.grad) is None:
                continue
            tensors = [parameter, *moments]
            if gradient.is_sparse:
                rows, gradient = _summed_by_row(gradient)
                whole, tensors = tensors, [tensor.index_select(0, rows) for tensor in tensors]
                gathered += [(table, rows, part) for table, part in zip(whole, tensors, strict=True)]
            updates.append((*tensors, gradient, steps))
        if updates:
            values, means, squares, gradients, counts = map(list, zip(*updates, strict=True))
            settings: dict[str, Any] = {
                "beta1": 0.9,
                "beta2": 0.999,
                "eps": 1e-8,
                "lr": rate,
                "weight_decay": self._decay,
            }
            adamw(values, gradients, means, squares, [], counts, fused=True, amsgrad=False, maximize=False, **settings)
        for table, rows, part in gathered:
            table.index_copy_(0, rows, part)
        self._clear()

    def _clear(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None


def _summed_by_row(gradient: Tensor) -> tuple[Tensor, Tensor]:
    gradient = gradient.coalesce()
    return gradient.indices()[0], gradient.values()

"""Lazy AdamW (Loshchilov and Hutter, 2019), whose step costs what the batch touched, however large the tables are."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.optim.adamw import adamw

# This is the function behind torch's optimiser class. The class imports torch's compiler, which takes over a second.
_adamw = partial(adamw, beta1=0.9, beta2=0.999, eps=1e-8, fused=True, amsgrad=False, maximize=False)


class LazyAdamW:
    """A parameter with a sparse gradient has only those rows updated: their values, their moments and their decay."""

    def __init__(self, parameters: Sequence[Tensor], weight_decay: float) -> None:
        self._parameters = parameters
        self._weight_decay = weight_decay
        self._moments = [(torch.zeros_like(parameter), torch.zeros_like(parameter)) for parameter in parameters]
        self._steps = [torch.zeros((), device=parameter.device) for parameter in parameters]
        self._clear_gradients()

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Applies the gradients, and clears them."""
        updates = []
        write_backs = []
        for parameter, moments, steps in zip(self._parameters, self._moments, self._steps, strict=True):
            gradient = parameter.grad
            if gradient is None:
                continue
            tensors = [parameter, *moments]
            if gradient.is_sparse:
                # The touched rows are copied out, updated as dense tensors, and written back.
                gradient = gradient.coalesce()
                rows = gradient.indices()[0]
                copies = [tensor.index_select(0, rows) for tensor in tensors]
                write_backs += [(table, rows, copy) for table, copy in zip(tensors, copies, strict=True)]
                updates.append((*copies, gradient.values(), steps))
            else:
                updates.append((*tensors, gradient, steps))
        if updates:
            values, means, squares, gradients, counts = map(list, zip(*updates, strict=True))
            _adamw(values, gradients, means, squares, [], counts, lr=learning_rate, weight_decay=self._weight_decay)
        for table, rows, copy in write_backs:
            table.index_copy_(0, rows, copy)
        self._clear_gradients()

    def _clear_gradients(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

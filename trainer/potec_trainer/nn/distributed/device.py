"""Fits on a GPU where torch finds one."""

import os
import sys
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from potec_trainer.nn.distributed.ranks import is_distributed

T = TypeVar("T")


def on_best_device(fit: Callable[[], T]) -> T:
    """New tensors are made on the GPU while `fit` runs."""
    if not torch.cuda.is_available():
        return fit()
    torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    try:
        with torch.device("cuda"):
            return fit()
    except (RuntimeError, TypeError) as error:
        # The GPU has too little memory, or lacks an operation. Other ranks could not be called back to start again.
        if is_distributed():
            raise
        print(f"Training on the GPU failed ({error}). Using the CPU instead.", file=sys.stderr)
        return fit()


def move_to_cpu(root: nn.Module) -> None:
    """torch's `cpu` moves parameters and buffers, and would leave a module's other tensors behind."""
    for module in root.cpu().modules():
        for name, value in vars(module).items():
            if isinstance(value, Tensor):
                setattr(module, name, value.cpu())

"""Fits on a GPU where torch finds one."""

import os
import sys
from collections.abc import Callable
from dataclasses import fields, replace

import torch
from torch import Tensor, nn

from potec_trainer.distributed.ranks import in_step
from potec_trainer.fitted import Fitted


def on_best_device(fit: Callable[[], Fitted]) -> Fitted:
    """New tensors are made on the GPU while `fit` runs. The result is on the CPU."""
    if not torch.cuda.is_available():
        return fit()
    torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    try:
        with torch.device("cuda"):
            fitted = fit()
    except (RuntimeError, TypeError) as error:  # too little memory, or an operation that the GPU lacks
        if in_step():  # the other ranks cannot be called back
            raise
        print(f"Training on the GPU failed ({error}). Using the CPU instead.", file=sys.stderr)
        return fit()
    parts = {field.name: getattr(fitted, field.name) for field in fields(fitted)}
    return replace(fitted, **{name: part.cpu() for name, part in parts.items() if isinstance(part, Tensor | nn.Module)})

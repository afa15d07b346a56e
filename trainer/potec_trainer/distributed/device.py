"""Fits on a GPU where torch finds one."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace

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
    for net in (fitted.cluster_logits, fitted.query, fitted.cluster_effect, fitted.reward_query, fitted.action):
        _bring_back(net)
    return replace(fitted, own=fitted.own.cpu())


def _bring_back(net: nn.Module) -> None:
    """`cpu` alone moves parameters and buffers, and would leave a net's other tensors behind."""
    for module in net.cpu().modules():
        for name, value in vars(module).items():
            if isinstance(value, Tensor):
                setattr(module, name, value.cpu())

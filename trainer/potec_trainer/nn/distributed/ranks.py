"""The processes that `torchrun` starts. Rank 0 leads: it alone opens the database, judges the model and stores it.

The others wait to be handed a fit, and then run the same code on the same data as the leader. They differ only inside
`minimise`, where each takes its own share of every batch. Without `torchrun`, all of this does nothing.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from potec.errors import PotecError
from potec_trainer.data.dataset import Dataset
from potec_trainer.nn.distributed.messages import receive, receive_dataset, send, send_dataset

T = TypeVar("T")

PATIENCE = timedelta(hours=12)  # the others wait while the leader reads; a rank that dies is noticed at once

_in_step: ContextVar[bool] = ContextVar("is_distributed", default=False)
_sent: list[Dataset] = []


class RankError(PotecError):
    """Another process of this training has stopped, or has gone its own way."""


@contextmanager
def joined() -> Iterator[bool]:
    """Whether this process leads. Any other has done all of its work by the time that it is told so."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or "LOCAL_RANK" not in os.environ:
        yield True
        return
    own_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1)) and dist.is_nccl_available()
    with _failures_explained():
        dist.init_process_group("cpu:gloo,cuda:nccl" if own_gpus else "gloo", timeout=PATIENCE)
    try:
        if dist.get_rank():
            _follow()
        yield dist.get_rank() == 0
        if dist.get_rank() == 0:
            with _failures_explained():
                send(None)
    finally:
        _sent.clear()
        dist.destroy_process_group()


def is_distributed() -> bool:
    """Whether other ranks are running this very code."""
    return _in_step.get()


def on_every_rank(work: Callable[..., T], data: Dataset, *arguments: Any, **leader_only: Any) -> T:
    """Has every rank call `work`, and returns the leader's result once all of them have finished."""
    if not dist.is_available() or not dist.is_initialized():
        return work(data, *arguments, **leader_only)
    with _failures_explained():
        known = bool(_sent) and _sent[0] is data
        send((work, arguments, known))
        if not known:
            send_dataset(data)
            _sent[:] = [data]
        return _work_in_step(partial(work, **leader_only), data, arguments)


def by_leader(compute: Callable[[], T]) -> T:
    """For a step of a fit that needs the database: the leader takes it alone, and every rank gets the result."""
    if not is_distributed():
        return compute()
    if dist.get_rank():
        received: T = receive()
        return received
    with _stepping(False):
        result = compute()
    send(result)
    return result


def check_agreed(plan: object) -> None:
    """Ranks that disagree on what comes next would wait for each other for ever, or average unrelated numbers."""
    plans: list[object] = [None] * dist.get_world_size()
    dist.all_gather_object(plans, plan)
    if any(other != plan for other in plans):
        raise RankError("The ranks disagree on what to train. Give them the same release of potec and kind of machine.")


def _follow() -> None:
    with _failures_explained():
        while (job := receive()) is not None:
            work, arguments, known = job
            if not known:
                data = receive_dataset()
            _work_in_step(work, data, arguments)


def _work_in_step(work: Callable[..., T], data: Dataset, arguments: tuple[Any, ...]) -> T:
    with _stepping(True):
        result = work(data, *arguments)
    check_agreed("finished")
    return result


@contextmanager
def _stepping(value: bool) -> Iterator[None]:
    token = _in_step.set(value)
    try:
        yield
    finally:
        _in_step.reset(token)


@contextmanager
def _failures_explained() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        # gloo reports a broken connection as a plain RuntimeError that names its source file.
        if not isinstance(error, dist.DistError) and "gloo" not in str(error).lower():
            raise
        raise RankError(
            f"Rank {os.environ['RANK']} lost touch with another rank. See that rank's output, and train again."
        ) from error

"""Keeps torch and BLAS to the processors that this process may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import joblib
import torch
from threadpoolctl import threadpool_limits


@contextmanager
def within_cpu_quota() -> Iterator[None]:
    """Lowers the number of threads to a container's CPU limit, unless the user has set OMP_NUM_THREADS.

    torch and BLAS count the host's cores. In a container that may use two of 64, their threads spend the quota on
    waiting for each other. joblib reads the limit from the control group.
    """
    threads = torch.get_num_threads()
    allowed = joblib.cpu_count()
    if "OMP_NUM_THREADS" in os.environ or threads <= allowed:
        yield
        return
    torch.set_num_threads(allowed)
    try:
        with threadpool_limits(allowed, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(threads)

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

from potec_trainer.nn.training_loop import Schedule, minimise


@pytest.fixture(autouse=True)
def _four_cores_with_a_limit_of_one(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # joblib takes the least of this and the control group's quota.
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


def threads_while_training():
    layer, seen = torch.nn.Linear(1, 1), {}

    def loss(rows):
        seen["torch"] = torch.get_num_threads()
        seen["blas"] = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return layer(torch.ones(len(rows), 1)).mean()

    minimise("Test", layer, loss, np.arange(4), Schedule(1), seed=0)
    return seen


def test_training_keeps_to_the_limit_and_then_restores_the_callers_threads():
    assert threads_while_training() == {"torch": 1, "blas": 1}
    assert torch.get_num_threads() == 4


def test_the_users_own_number_of_threads_stands(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert threads_while_training()["torch"] == 4

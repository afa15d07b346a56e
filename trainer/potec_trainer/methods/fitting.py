"""From rows to an exported model, by any method."""

from dataclasses import asdict

import numpy as np
import torch
from numpy.typing import NDArray

from potec.errors import CannotTrainError
from potec.model import Model
from potec.records import Json
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import method_named
from potec_trainer.nn.distributed.device import move_to_cpu, on_best_device
from potec_trainer.nn.distributed.ranks import on_every_rank
from potec_trainer.nn.distributed.threads import within_cpu_quota
from potec_trainer.policies.export import export
from potec_trainer.policies.fitted import FittedPolicy
from potec_trainer.propensities.logging_policy import LoggingPolicy

MIN_ROWS = 100


def check_trainable(rewards: NDArray[np.float64]) -> None:
    """For all of a training's rows, before any are held out."""
    if len(rewards) < MIN_ROWS:
        raise CannotTrainError(
            f"There are {len(rewards)} rows to train on, and {MIN_ROWS} are needed. Import logs or serve more "
            "decisions; a served one counts once it is POTEC_REWARD_WINDOW_SECONDS old."
        )
    if rewards.min() == rewards.max():
        raise CannotTrainError(
            f"All {len(rewards)} rows have the reward {rewards[0]:g}, so no action looks better than another. "
            "Check that rewards are being sent or imported."
        )


@within_cpu_quota()
def fit_model(
    data: Dataset, rows: Indices, options: Options, logging_policy: LoggingPolicy | None = None
) -> tuple[Model, Json]:
    """The model, and the method's notes as they are stored. The same data, rows and options give the same model.

    The fits of one training share a `logging_policy`. Without one, no stored model is replayed for pi0(c|x).
    """
    policy = on_every_rank(_fit, data, rows, options, logging_policy=logging_policy)
    for module in (policy.f, policy.first_stage, policy.score):
        move_to_cpu(module)
    notes = {name: value for name, value in asdict(policy.notes).items() if value is not None}
    return export(policy, data, rows, options.method), notes


def _fit(data: Dataset, rows: Indices, options: Options, logging_policy: LoggingPolicy | None = None) -> FittedPolicy:
    method = method_named(options.method)
    with torch.random.fork_rng():
        torch.manual_seed(options.seed)
        return on_best_device(lambda: method(data, rows, options, logging_policy or LoggingPolicy(data)))

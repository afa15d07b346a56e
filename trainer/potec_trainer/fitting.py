"""From rows to an exported model, by any method."""

import numpy as np
import torch

from potec.errors import CannotTrainError
from potec.model import Model
from potec.records import Json
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.distributed.device import on_best_device
from potec_trainer.distributed.ranks import together
from potec_trainer.distributed.threads import within_cpu_quota
from potec_trainer.export import export
from potec_trainer.fitted import Fitted, Options
from potec_trainer.methods.names import method_named

FEWEST_ROWS = 100


def check_trainable(rewards: np.ndarray) -> None:
    """For all of a training's rows, before any are held out."""
    if len(rewards) < FEWEST_ROWS:
        raise CannotTrainError(
            f"There are {len(rewards)} rows to train on, and {FEWEST_ROWS} are needed. Import logs or serve more "
            "decisions; a served one counts once it is POTEC_REWARD_WINDOW_SECONDS old."
        )
    if rewards.min() == rewards.max():
        raise CannotTrainError(
            f"All {len(rewards)} rows have the reward {rewards[0]:g}, so no action looks better than another. "
            "Check that rewards are being sent or imported."
        )


@within_cpu_quota()
def fit_model(data: Dataset, rows: Indices, options: Options) -> tuple[Model, Json]:
    """The model and the method's notes. The same data, rows and options give the same model."""
    fitted = together(_fit, data, rows, options)
    return export(fitted, data, rows, options.method), fitted.notes


def _fit(data: Dataset, rows: Indices, options: Options) -> Fitted:
    with torch.random.fork_rng():
        torch.manual_seed(options.seed)
        return on_best_device(lambda: method_named(options.method)(data, rows, options))

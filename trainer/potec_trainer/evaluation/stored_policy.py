"""A stored model, as it would serve today."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from potec.errors import BrokenModelError
from potec.findings import TrainingSummary
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.store import catalogue, models
from potec.store.database import Database
from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation import splitting


@dataclass(frozen=True)
class StoredPolicy:
    name: str
    policy: ModelPolicy
    summary: TrainingSummary

    @classmethod
    def load(cls, db: Database, name: str, exploration: float, catalogue_version: int) -> Self:
        model = models.load(db, name)
        changes = catalogue.changes(db, model.manifest.catalogue_version, catalogue_version)
        return cls(name, ModelPolicy(Runtime(model), exploration, changes), models.get(db, name).summary)

    def unseen(self, data: Dataset) -> NDArray[np.bool_]:
        """[rows]: which of them the model was not trained on."""
        return splitting.outside(data.key, self.summary.keys)


def load_live(db: Database, name: str | None, exploration: float, catalogue_version: int) -> StoredPolicy | None:
    """None where no model is live, or it is damaged: that must not stop the training that replaces it."""
    try:
        return None if name is None else StoredPolicy.load(db, name, exploration, catalogue_version)
    except BrokenModelError:
        return None

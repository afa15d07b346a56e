"""What logged a set of rows: another system, the service's uniform choice, or one of its models."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.records import Json
from potec_trainer.data.dataset import Dataset, Indices, LoggingSetup
from potec_trainer.evaluation.estimators.observations import Column


class _Source(NamedTuple):
    source: Literal["imported", "uniform", "model"]
    model: str | None = None


def logged_by(data: Dataset, rows: Indices, weight: Column) -> list[Json]:
    """Each source with its share of the rows' weight, the largest first."""
    provenance, shares = data.provenance, Counter[_Source]()
    by_origin = np.bincount(provenance.setup[rows], weight, len(provenance.setups))
    for setup, origin_weight in zip(provenance.setups, by_origin.tolist(), strict=True):
        shares[_source(setup)] += origin_weight
    total = shares.total()
    return [source._asdict() | {"share": part / total} for source, part in shares.most_common() if part]


def chosen_by(data: Dataset, rows: Indices, model: str | None) -> NDArray[np.bool_]:
    """Which of the rows that model decided. None stands for a model that is not stored yet, and so decided none."""
    its_own = np.array([model is not None and setup.model == model for setup in data.provenance.setups], bool)
    return its_own.take(data.provenance.setup[rows])


def _source(setup: LoggingSetup) -> _Source:
    if setup.propensity_source != "served":
        return _Source("imported")
    return _Source("uniform") if setup.model is None else _Source("model", setup.model)

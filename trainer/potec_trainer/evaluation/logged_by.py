"""What logged a set of rows: another system, the service's uniform choice, a caller's baseline, or a model."""

from collections import Counter
from typing import Literal

import numpy as np

from potec.findings import LogSource
from potec_trainer.data.dataset import Dataset, Indices, LoggingSetup
from potec_trainer.evaluation.estimators.observations import Column

_Source = tuple[Literal["imported", "uniform", "baseline", "model"], str | None]


def logged_by(data: Dataset, rows: Indices, weight: Column) -> list[LogSource]:
    """Each source with its share of the rows' weight, the largest first."""
    setups = data.provenance.setups
    by_baseline = data.provenance.baseline[rows] >= 0
    by_setup = np.bincount(data.provenance.setup[rows], weight * ~by_baseline, len(setups))
    by_source = Counter[_Source]({("baseline", None): float(weight[by_baseline].sum())})
    for setup, setup_weight in zip(setups, by_setup.tolist(), strict=True):
        by_source[_source(setup)] += setup_weight
    total = by_source.total()
    return [LogSource(*source, share=part / total) for source, part in by_source.most_common() if part]


def _source(setup: LoggingSetup) -> _Source:
    if setup.propensity_source != "served":
        return "imported", None
    return ("uniform", None) if setup.model is None else ("model", setup.model)

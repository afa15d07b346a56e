"""How much the logs had to say about a policy: its importance weights and its support."""

import numpy as np

from potec.findings import Diagnostics, WeightSummary
from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation.estimators.observations import Column
from potec_trainer.evaluation.estimators.statistics import effective_sample_size
from potec_trainer.evaluation.scoring import Scored
from potec_trainer.evaluation.stated_estimate import OffPolicyEstimate

LARGEST_LISTED = 5
LOG_EDGES = np.arange(-3, 5.1, 0.5)  # the histograms' edges, as powers of ten; the end bins take all beyond


def diagnostics(data: Dataset, scored: Scored, estimate: OffPolicyEstimate) -> Diagnostics:
    rows = scored.observations
    return Diagnostics(
        weights={
            "action": _summary(rows.action_weight, rows.weight),
            "cluster": _summary(rows.cluster_weight, rows.weight),
            "stated": _summary(estimate.weights, rows.weight),
        },
        support=estimate.support,
        never_logged=float(np.average(~np.isin(scored.drawn, data.action), weights=rows.weight)),
        cluster_propensity={source: count for source, count in scored.sources.items() if count},
    )


def _summary(importance: Column, row_weight: Column) -> WeightSummary:
    importance = importance.clip(max=1e100)  # This keeps the squares finite.
    mass = importance * row_weight
    powers = np.log10(importance.clip(min=10 ** LOG_EDGES[0])).clip(LOG_EDGES[0], LOG_EDGES[-1])
    return WeightSummary(
        effective_rows=effective_sample_size(mass) if mass @ mass else 0.0,
        mean=float(mass.sum() / row_weight.sum()),
        largest=np.sort(importance)[::-1][:LARGEST_LISTED].tolist(),
        histogram=np.histogram(powers, LOG_EDGES)[0].tolist(),
    )

"""How much the logs had to say about a policy."""

import numpy as np

from potec.records import Json
from potec_trainer.data.dataset import Dataset
from potec_trainer.evaluation.estimators.observations import Column
from potec_trainer.evaluation.scoring import Scored
from potec_trainer.evaluation.stated_estimate import Appraisal

LARGEST = 5
DECADES = np.arange(-3, 5.1, 0.5)  # the histograms' edges, as powers of ten; the end bins take all beyond


def diagnostics(data: Dataset, scored: Scored, appraisal: Appraisal) -> Json:
    rows = scored.observations
    logged = np.append(np.bincount(data.action, minlength=len(data.actions.ids)) > 0, False)
    kinds = {"action": rows.action_weight, "cluster": rows.cluster_weight, "stated": appraisal.weights}
    return {
        "weights": {kind: _described(weights, rows.weight) for kind, weights in kinds.items()},
        "support": {kind: float(share) for kind, share in appraisal.support._asdict().items()},
        "never_logged": float(np.average(~logged[scored.drawn], weights=rows.weight)),
        "cluster_propensity": {source: count for source, count in scored.sources.items() if count},
    }


def _described(weights: Column, counted: Column) -> Json:
    weights = weights.clip(max=1e100)  # keeps the squares finite
    mass = weights * counted
    powers = np.log10(weights.clip(10 ** DECADES[0], 10 ** DECADES[-1]))
    return {
        "effective_rows": float(mass.sum() ** 2 / (mass @ mass)) if mass @ mass else 0.0,
        "mean": float(mass.sum() / counted.sum()),
        "largest": np.sort(weights)[::-1][:LARGEST].tolist(),
        "histogram": np.histogram(powers.clip(DECADES[0], DECADES[-1]), DECADES)[0].tolist(),
    }

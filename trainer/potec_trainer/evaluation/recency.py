"""Whether the newest rows contradict the older ones, and by what half-life the older should then count for less.

An estimate is of what a model earns now. Means with ever shorter half-lives are set against the mean of all rows. If
one differs clearly, the longest half-life that no shorter one contradicts is taken, as in Lepski's method.
"""

from collections.abc import Iterator

import numpy as np

from potec.findings import Findings
from potec.wording import number
from potec_trainer.configs.evaluation import RECENCY as CONFIG
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.estimators.statistics import sum_by_unit
from potec_trainer.evaluation.stated_estimate import OffPolicyEstimate


def recency_weights(time: Column, half_life: float) -> Column:
    """1 for the newest row. The floor keeps every row's weight above 0."""
    weights: Column = (0.5 ** ((time.max() - time) / half_life)).clip(min=1e-4)
    return weights


def contradicted_half_life(rows: Observations, time: Column, estimate: OffPolicyEstimate) -> float | None:
    """In seconds. None where the world seems steady. `time` is [rows], and `estimate` is from all of them."""
    if not np.ptp(time) >= CONFIG.min_span_seconds:
        return None
    # The plain residuals show a moving base rate best, and the weighted ones a change in the policy's own actions.
    found = [_half_life(rows, time, residuals) for residuals in (rows.residual, estimate.weights * rows.residual)]
    return min((each for each in found if each is not None), default=None)


def _half_life(rows: Observations, time: Column, values: Column) -> float | None:
    half_lives = [np.inf, *(share * float(np.ptp(time)) for share in CONFIG.half_life_shares)]
    weights = [rows.weight * recency_weights(time, half_life) for half_life in half_lives]
    shares = [weight / weight.sum() for weight in weights]
    deviations = values - shares[0] @ values

    def is_contradicted(index: int, errors: float) -> bool:
        for shorter in shares[index + 1 :]:
            change = shorter - shares[index]
            # A few recent rows may happen to agree, so the noise is at least what all rows show.
            typical_error = np.sqrt(change @ change * np.average(deviations**2, weights=rows.weight**2))
            standard_error = max(np.linalg.norm(sum_by_unit(rows.unit, change * deviations)), typical_error)
            if abs(change @ deviations) > errors * standard_error + 1e-12:
                return True
        return False

    if not is_contradicted(0, CONFIG.first_errors):
        return None
    return next(half_lives[index] for index in range(1, len(shares)) if not is_contradicted(index, CONFIG.later_errors))


def drift_warnings(found: Findings) -> Iterator[str]:
    drift, estimate = found.drift, found.estimate
    if drift is None or estimate is None:
        return
    is_material = abs(estimate.value - drift.by_all_rows) > CONFIG.min_warned_change * abs(drift.by_all_rows)
    if is_material or drift.tastes_changed:
        what = "which action is best" if drift.tastes_changed else "how much is earned"
        yield (
            f"The newest rows contradict the older ones on {what}. So the estimate, {number(estimate.value)}, is of "
            f"the model's value now: a row counts half for every {number(drift.half_life_days)} days of its age. "
            f"All rows alike would give {number(drift.by_all_rows)}. Retrain more often than that half-life."
        )

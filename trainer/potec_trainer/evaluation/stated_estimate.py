"""The stated estimate: the reward model's value of the policy, corrected by logged residuals as far as the logs reach.

    value = mean(f under pi) + mean(u * (r - f)) - rest * optimism
    u = min(action weight, cap) + rest * cluster weight / its mean

`rest` is the share of the policy's choices that the capped action weights leave out, and `optimism` is what f is
taken to overstate there. With no cap this is the doubly robust estimator; with a cap of 0 and no optimism, OffCEM.
The cap is the one that gives the narrowest interval once the bias that it risks is counted.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from potec_trainer.evaluation.calibration import borne_out, evening
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.estimators.sums import Interval, by_unit, quantile

LARGEST_SHARE = 0.05  # of the estimate, that one row's weight may carry
DOUBT_OF_H = 0.3  # of the advantage that h claims inside clusters
MIN_DOUBT = 0.1  # of the rewards' deviation: an h that claims nothing may be wrong too
PASSED_OVER = 0.5  # of the advantage over a random action, where the logger nearly always agrees but not here
CONTRADICTION = 3.0  # standard errors
REFIT_LOSS, REFIT_GAIN = 0.07, 0.14  # of the gain over the logger: what fitting on all rows may change


class RewardScale(NamedTuple):
    """Of all the logs, since the rows that judge may hold no large reward at all."""

    low: float
    high: float
    deviation: float
    surprise: float  # how far from the mean the rewards lie that make up the variance: about 1 for rare clicks

    @classmethod
    def of(cls, reward: Column) -> Self:
        deviation = float(reward.std())
        kurtosis = float((((reward - reward.mean()) / deviation) ** 4).mean()) if deviation else 0.0
        return cls(float(reward.min()), float(reward.max()), deviation, deviation * math.sqrt(kurtosis))


class Support(NamedTuple):
    """Shares of the policy's choices, by what in the logs vouches for them."""

    action: float
    cluster: float
    none: float


@dataclass(frozen=True)
class Appraisal:
    value: float
    influence: Column  # each row's part in the sampling error
    unit: NDArray[np.integer[Any]]
    weights: Column  # u
    effective_rows: float
    support: Support
    scale: RewardScale
    below: float = 0.0  # how far below the value bias alone may put the truth
    above: float = 0.0
    refit: float = 0.0  # the size of the gain over the logger, where the model is then fitted again on all rows

    def interval(self) -> Interval:
        margin = _margin(self.influence, self)
        low = self.value - math.hypot(margin, self.below) - REFIT_LOSS * self.refit
        high = self.value + math.hypot(margin, self.above) + REFIT_GAIN * self.refit
        return Interval(*(min(max(end, self.scale.low), self.scale.high) for end in (self.value, low, high)))

    def less(self, other: "Appraisal") -> Interval:
        """The difference from a finished policy on the same rows, in which the luck that they share cancels."""
        margin = _margin(self.influence - other.influence, self, other)
        value = self.interval().value - other.interval().value
        low = value - math.hypot(margin, self.below, other.above) - REFIT_LOSS * self.refit
        high = value + math.hypot(margin, self.above, other.below) + REFIT_GAIN * self.refit
        widest = self.scale.high - self.scale.low
        return Interval(value, max(low, -widest), min(high, widest))

    def refitted(self, logger: float) -> Self:
        return replace(self, refit=abs(self.value - logger))


def appraise_logger(rows: Observations, scale: RewardScale) -> Appraisal:
    share = rows.weight / rows.weight.sum()
    value = float(share @ rows.reward)
    influence = share * (rows.reward - value)
    return Appraisal(value, influence, rows.unit, np.ones(len(rows)), _effective(share), Support(1, 0, 0), scale)


def appraise(rows: Observations, contrast: Column, scale: RewardScale) -> Appraisal:
    ladder = _Ladder(rows, contrast, scale)
    rungs = [ladder.rung(cap) for cap in ladder.caps]
    first = min(range(len(rungs)), key=lambda rung: ladder.expected_width(rungs[rung]))
    return next(
        rung
        for place, rung in enumerate(rungs[first:], first)
        if not any(_contradicts(later, rung) for later in rungs[place + 1 :])
    )


class _Ladder:
    """The appraisals of one policy, from OffCEM up to the doubly robust estimator."""

    def __init__(self, rows: Observations, contrast: Column, scale: RewardScale) -> None:
        self._rows, self._scale = rows, scale
        self._share = share = rows.weight / rows.weight.sum()
        top = max(LARGEST_SHARE * _effective(share), 2.0)
        self.caps = [0.0, *np.geomspace(1, top, math.ceil(math.log2(top)) + 1).tolist()]
        self._direct = float(share @ rows.direct)

        by_cluster = np.minimum(rows.cluster_weight, top)
        reached = float(share @ by_cluster)
        self._by_cluster = by_cluster / reached if reached > 1e-9 else np.ones(len(rows))
        self._cluster_residual = float(share @ (self._by_cluster * rows.residual))
        self._noise = math.sqrt(share @ (self._by_cluster * (rows.residual - self._cluster_residual) ** 2))
        # Weights average 1 where the logs reach every choice, so a shortfall beyond chance is what they do not reach.
        self._blind = max(1 - reached - 2 * float(np.linalg.norm(share * (by_cluster - reached))), 0)
        self._blind_doubt = max(scale.deviation, abs(self._direct - float(share @ rows.reward)))

        claimed = self._direct - float(share @ (self._by_cluster * rows.predicted))
        real, error = borne_out(rows, contrast)
        self._doubt = max(math.hypot(DOUBT_OF_H, 2 * error) * abs(claimed), MIN_DOUBT * scale.deviation)
        # The more often the logger makes the policy's choice, the worse a sign it is where it does not: it may know
        # better, and such a choice be worth little more than one at random.
        agreement = min(float(share @ np.minimum(rows.action_weight, math.sqrt(top))), 1)
        at_random = float(np.average(rows.reward, weights=share * evening(rows.propensity)))
        self._passed_over = PASSED_OVER * agreement**2 * max(self._direct - at_random, 0)
        self._optimism = (1 - real) * claimed + self._passed_over

    def rung(self, cap: float) -> Appraisal:
        rows, share = self._rows, self._share
        by_action = np.minimum(rows.action_weight, cap)
        by_action /= max(float(share @ by_action), 1)
        rest = max(1 - float(share @ by_action), 0)
        weights = by_action + rest * self._by_cluster
        correction = float(share @ (weights * rows.residual))
        centre = self._cluster_residual if rest > 1e-9 else correction
        influence = share * (rows.direct - self._direct + weights * (rows.residual - centre) + centre - correction)
        blind = min(self._blind, rest)
        doubt = (rest - blind) * self._doubt + blind * self._blind_doubt
        return Appraisal(
            self._direct + correction - rest * self._optimism,
            influence,
            rows.unit,
            weights,
            _effective(share * weights),
            Support(1 - rest, rest - blind, blind),
            self._scale,
            below=math.hypot(doubt, 2 * rest * self._passed_over),
            above=math.hypot(doubt, rest * self._passed_over),
        )

    def expected_width(self, rung: Appraisal) -> float:
        """Not by the rung's own residuals, which would favour whichever had missed the large ones."""
        return math.hypot(2 * math.sqrt(self._noise**2 / rung.effective_rows + _unseen(rung)), rung.below)


def _contradicts(later: Appraisal, rung: Appraisal) -> bool:
    """Whether a rung that trusts h less lies further off than chance and the doubt about h can explain."""
    error = _margin(later.influence - rung.influence, later) / 2
    return abs(later.value - rung.value) > CONTRADICTION * error + abs(rung.below - later.below)


def _margin(influence: Column, *appraisals: Appraisal) -> float:
    errors = by_unit(appraisals[0].unit, influence)
    freedom = min(len(errors), *(one.effective_rows for one in appraisals)) - 1
    return quantile(max(freedom, 1)) * math.sqrt(errors @ errors + sum(map(_unseen, appraisals)))


def _unseen(appraisal: Appraisal) -> float:
    """The variance that two more surprising rewards would add. Rows that happen to hold none must not give 0."""
    return 2 * (appraisal.scale.surprise / appraisal.effective_rows) ** 2


def _effective(weights: Column) -> float:
    """So many rows of equal weight would say as much."""
    return float(weights.sum() ** 2 / (weights @ weights))

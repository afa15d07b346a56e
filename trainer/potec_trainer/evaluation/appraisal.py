"""The stated estimate: the reward model's value of the policy, corrected by logged residuals as far as the logs reach.

    value = mean(f under pi) + mean(u * (r - f)),    u = min(action weight, cap) + rest * cluster weight / its mean

`rest` is the share of the policy's choices that the capped action weights leave out. With no cap this is the doubly
robust estimator, and with a cap of 0 it is OffCEM. The cap is the one that gives the narrowest interval once the bias
that each choice risks is counted: on `rest`, h is taken on trust, and where not even the cluster was logged, all of f.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from potec_trainer.data.dataset import Indices
from potec_trainer.evaluation.contrasts import borne_out
from potec_trainer.evaluation.estimators.observations import Column, Observations
from potec_trainer.evaluation.estimators.sums import Interval, by_unit, quantile

LARGEST_SHARE = 0.05  # of the estimate, that one row's weight may carry
DOUBT_OF_H = 0.5  # of the advantage that h claims inside clusters
LEAST_DOUBT = 0.05  # of the rewards' deviation: an h that claims nothing may be wrong too
CONTRADICTION = 3.0  # standard errors
REFIT_GAIN = 0.1  # of the gain over the logger, which fitting on the held-out rows too may add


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
    unit: Indices
    weights: Column  # u
    effective_rows: float
    support: Support
    below: float  # how far below the value bias alone may put the truth
    above: float
    scale: RewardScale

    def interval(self) -> Interval:
        margin = _margin(self.influence, self)
        ends = self.value, self.value - math.hypot(margin, self.below), self.value + math.hypot(margin, self.above)
        return Interval(*(min(max(end, self.scale.low), self.scale.high) for end in ends))

    def less(self, other: "Appraisal") -> Interval:
        """The difference from another appraisal of the same rows, in which the luck that they share cancels."""
        margin = _margin(self.influence - other.influence, self, other)
        value = self.interval().value - other.interval().value
        low = value - math.hypot(margin, self.below, other.above)
        high = value + math.hypot(margin, self.above, other.below)
        widest = self.scale.high - self.scale.low
        return Interval(value, max(low, -widest), min(high, widest))

    def refitted(self, logger: float) -> Self:
        """For the model that is then fitted in the same way on all rows."""
        change = REFIT_GAIN * abs(self.value - logger)
        return replace(self, below=math.hypot(self.below, change / 2), above=math.hypot(self.above, change))


def appraise_logger(rows: Observations, scale: RewardScale) -> Appraisal:
    share, ones = rows.weight / rows.weight.sum(), np.ones(len(rows))
    value = float(share @ rows.reward)
    return Appraisal(
        value, share * (rows.reward - value), rows.unit, ones, _effective(share), Support(1, 0, 0), 0, 0, scale
    )


def appraise(rows: Observations, contrast: Column, scale: RewardScale) -> Appraisal:
    ladder = _Ladder(rows, contrast, scale)
    rungs = [ladder.rung(cap) for cap in ladder.caps]
    # By the weights alone: going by the residuals too would favour whichever rung had missed the large ones.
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
        self._noise = math.sqrt(share @ (rows.residual - share @ rows.residual) ** 2)

        by_cluster = np.minimum(rows.cluster_weight, top)
        reached = float(share @ by_cluster)
        # Weights average 1 where the logs reach every choice, so a shortfall beyond chance is what they do not reach.
        self._blind = max(1 - reached - 2 * float(np.linalg.norm(share * (by_cluster - reached))), 0)
        self._by_cluster = by_cluster / reached if reached > 1e-9 else np.ones(len(rows))
        claimed = self._direct - float(share @ (self._by_cluster * rows.predicted))
        real, error = borne_out(rows, contrast)
        self._discount = (1 - real) * claimed
        self._doubt = max(math.hypot(DOUBT_OF_H, 2 * error) * abs(claimed), LEAST_DOUBT * scale.deviation)
        self._blind_doubt = max(scale.deviation, abs(self._direct - float(share @ rows.reward)))

    def rung(self, cap: float) -> Appraisal:
        rows, share = self._rows, self._share
        by_action = np.minimum(rows.action_weight, cap)
        by_action /= max(float(share @ by_action), 1)
        rest = max(1 - float(share @ by_action), 0)
        weights = by_action + rest * self._by_cluster
        correction = float(share @ (weights * rows.residual))
        centre = float(share @ (self._by_cluster * rows.residual)) if rest > 1e-9 else correction
        influence = share * (rows.direct - self._direct + weights * (rows.residual - centre) + centre - correction)
        blind = min(self._blind, rest)
        doubt = (rest - blind) * self._doubt + blind * self._blind_doubt
        support = Support(1 - rest, rest - blind, blind)
        effective = _effective(share * weights)
        value = self._direct + correction - rest * self._discount
        return Appraisal(value, influence, rows.unit, weights, effective, support, doubt, doubt, self._scale)

    def expected_width(self, rung: Appraisal) -> float:
        return math.hypot(2 * self._noise / math.sqrt(rung.effective_rows), rung.below)


def _contradicts(later: Appraisal, rung: Appraisal) -> bool:
    """Whether a rung that trusts h less lies further off than chance and the doubt about h can explain."""
    error = _margin(later.influence - rung.influence, later) / 2
    return abs(later.value - rung.value) > CONTRADICTION * error + abs(rung.below - later.below)


def _margin(influence: Column, *appraisals: Appraisal) -> float:
    errors = by_unit(appraisals[0].unit, influence)
    # As if two more surprising rewards had come, so that rows which happen to hold none do not give a margin of 0.
    unseen = sum(2 * (one.scale.surprise / one.effective_rows) ** 2 for one in appraisals)
    freedom = min(len(errors), *(one.effective_rows for one in appraisals)) - 1
    return quantile(max(freedom, 1)) * math.sqrt(errors @ errors + unseen)


def _effective(weights: Column) -> float:
    """So many rows of equal weight would say as much."""
    return float(weights.sum() ** 2 / (weights @ weights))

"""Whether the propensities can be true, and whether the logger explored."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from potec.wording import number, quoted
from potec_trainer.data.dataset import Dataset, Indices

ERRORS = 5  # standard errors; many actions are tested at once
CERTAIN = 0.999
NEARLY_ALL = 0.95  # of the rows
# Both were set on simulated rules, with and without 5% of exploration.
MIN_RULE_PROPENSITY = 1 / 3  # the mean of the estimated propensities
MAX_RULE_REACH = 0.6  # the share of the actions on offer that the propensities imply a request could get
MIN_SINGLETON_SHARE = 0.05  # of the actions


def too_low(data: Dataset, rows: Indices) -> Iterator[str]:
    """Whatever the logger, 1 / propensity summed over one action's rows has a mean of at most the number of rows."""
    weight, inverse = _weights(data, rows)
    counted, total, action = weight * inverse, weight.sum(), data.action[rows]
    sums, errors = np.bincount(action, counted), np.sqrt(np.bincount(action, counted**2))
    excess = (sums - ERRORS * errors) / total
    if excess[worst := int(excess.argmax())] > 1.1:
        yield (
            f"The propensities do not fit the frequencies: the action {quoted(data.actions.ids[worst])} was chosen "
            f"{number(sums[worst] / total)} times as often as its propensities allow. "
            "Log the probability that the chosen action really had."
        )


def too_many_actions(data: Dataset, rows: Indices) -> Iterator[str]:
    """The mean of 1 / propensity is at most the number of actions."""
    weight, inverse = _weights(data, rows)
    counted, total = weight * inverse, weight.sum()
    if (counted.sum() - ERRORS * np.linalg.norm(counted)) / total > 1.1 * len(data.actions.ids):
        yield (
            f"The propensities do not fit the frequencies: they imply a choice among {counted.sum() / total:,.0f} "
            f"actions, and {len(data.actions.ids):,} are known. They are too low, or the catalogue is incomplete."
        )


def catalogue_seems_incomplete(data: Dataset) -> bool:
    """Only logged actions are known, and many were logged just once, so others will have been missed (Good, 1953)."""
    row_counts = np.bincount(data.action, minlength=len(data.actions.ids))
    return bool(row_counts.all() and (row_counts == 1).mean() > MIN_SINGLETON_SHARE)


def too_high(data: Dataset, rows: Indices) -> Iterator[str]:
    """The mean of 1 / propensity is the number of actions that a request could get."""
    rows = rows[~data.provenance.is_served(rows) & (data.eligibility[rows] < 0)]
    if len(rows) < 100 or (data.propensity[rows] >= CERTAIN).mean() > NEARLY_ALL:
        return
    weight, inverse = _weights(data, rows)
    reach = np.average(inverse, weights=weight)
    error = np.linalg.norm(weight * (inverse - reach)) / weight.sum()
    if reach + ERRORS * error < (seen := len(np.unique(data.action[rows]))) / 2:
        yield (
            f"The propensities do not fit the frequencies: they imply that a request could get about {reach:,.0f} "
            f"actions, but {seen:,} were chosen. Either they are too high, or each request had its own candidates, "
            "which the logs should then list."
        )


def unexplored(data: Dataset, rows: Indices) -> Iterator[str]:
    offers = data.eligibilities
    lone = np.append(offers.lists_candidates & (np.diff(offers.offsets) == 1), len(data.actions.ids) == 1)
    rows = rows[~lone[data.eligibility[rows]]]
    if not len(rows):
        return
    advice = (
        "Such logs cannot show what another action would have earned. "
        "Serve with some exploration for a while, and train again."
    )
    if (share := (data.propensity[rows] >= CERTAIN).mean()) > NEARLY_ALL:
        yield f"The logging policy never explored: {share:.0%} of its propensities are 1. {advice}"
    elif _estimated_from_a_rule(data, rows):
        yield f"The logging policy seems to have followed a fixed rule: the context all but tells its choice. {advice}"


def _estimated_from_a_rule(data: Dataset, rows: Indices) -> bool:
    """The estimated propensities of a fixed rule fall short of 1, since the estimator learns the rule imperfectly.

    They are high all the same, and lack the few very low ones that exploration leaves. With those, the mean of
    1 / propensity would be the number of actions on offer.
    """
    source = data.provenance
    is_estimated = np.array([setup.propensity_source == "estimated" for setup in source.setups], bool)
    estimated = is_estimated[source.setup[rows]]
    if estimated.mean() <= NEARLY_ALL:
        return False
    rows, offers = rows[estimated], data.eligibilities
    ever_chosen = len(np.unique(data.action[rows]))
    on_offer = np.append(np.where(offers.lists_candidates, np.diff(offers.offsets), ever_chosen), ever_chosen)[
        data.eligibility[rows]
    ]
    propensity = data.propensity[rows]
    reached = float(np.mean(1 / (propensity * on_offer)))
    return bool(propensity.mean() > MIN_RULE_PROPENSITY and reached < MAX_RULE_REACH)


def not_logged(data: Dataset, rows: Indices) -> Iterator[str]:
    source, counts = data.provenance, Counter[str]()
    for setup, count in zip(source.setups, np.bincount(source.setup[rows]).tolist(), strict=False):
        counts[setup.propensity_source] += count
    for kind, how in (("estimated", "were estimated"), ("uniform", "were declared uniform")):
        if counts[kind]:
            yield (
                f"The propensities of {counts[kind]:,} rows {how}, not logged. "
                "The estimates hold only as far as that is right, and the intervals do not allow for it."
            )


def _weights(data: Dataset, rows: Indices) -> tuple[np.ndarray, np.ndarray]:
    return data.weight[rows].astype(np.float64), 1 / data.propensity[rows].clip(min=1e-100)

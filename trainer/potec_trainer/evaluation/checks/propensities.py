"""Whether the propensities can be true, and whether the logger explored."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from potec.wording import number, quoted
from potec_trainer.data.dataset import Dataset, Indices

ERRORS = 5  # standard errors; many actions are tested at once
CERTAIN = 0.999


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
    elif (counted.sum() - ERRORS * np.linalg.norm(counted)) / total > 1.1 * len(data.actions.ids):
        yield (
            f"The propensities do not fit the frequencies: they imply a choice among {counted.sum() / total:,.0f} "
            f"actions, and {len(data.actions.ids):,} are known. They are too low, or the catalogue is incomplete."
        )


def too_high(data: Dataset, rows: Indices) -> Iterator[str]:
    """The mean of 1 / propensity is the number of actions that a request could get."""
    rows = rows[~data.provenance.gathered(rows) & (data.offer[rows] < 0)]
    if len(rows) < 100 or (data.propensity[rows] >= CERTAIN).mean() > 0.95:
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
    offers = data.offers
    lone = np.append(offers.only & (np.diff(offers.offsets) == 1), len(data.actions.ids) == 1)
    rows = rows[~lone[data.offer[rows]]]
    if len(rows) and (share := (data.propensity[rows] >= CERTAIN).mean()) > 0.95:
        yield (
            f"The logger never explored: {share:.0%} of its propensities are 1. Such logs cannot show what another "
            "action would have earned. Serve with some exploration for a while, and train again."
        )


def not_logged(data: Dataset, rows: Indices) -> Iterator[str]:
    source, counts = data.provenance, Counter[str]()
    for origin, count in zip(source.origins, np.bincount(source.origin[rows]).tolist(), strict=False):
        counts[origin.propensity_source] += count
    for kind, how in (("estimated", "were estimated"), ("uniform", "were declared uniform")):
        if counts[kind]:
            yield (
                f"The propensities of {counts[kind]:,} rows {how}, not logged. "
                "The estimates hold only as far as that is right, and the intervals do not allow for it."
            )


def _weights(data: Dataset, rows: Indices) -> tuple[np.ndarray, np.ndarray]:
    return data.weight[rows].astype(np.float64), 1 / data.propensity[rows].clip(min=1e-100)

"""Whether the propensities can be true, and whether the logging policy explored."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from potec.wording import number, quoted
from potec_trainer.data.dataset import Dataset, Indices

MIN_Z_SCORE = 5  # It is high because many actions are tested at once.
MAX_EXCESS = 1.1  # Frequencies may be this many times what the propensities allow.
MIN_ROWS = 100  # to tell that propensities are too high
CERTAIN = 0.999  # A propensity from here up counts as 1.
NEARLY_ALL = 0.95  # of the rows
# Both were set on simulated rules, with and without 5% of exploration.
MIN_RULE_PROPENSITY = 1 / 3  # the mean of the estimated propensities
MAX_RULE_REACH = 0.6  # the share of the eligible actions that the propensities imply a request could get
MIN_SINGLETON_SHARE = 0.05  # of the actions


def too_low(data: Dataset, rows: Indices) -> Iterator[str]:
    """Under any logging policy, 1 / propensity summed over one action's rows is expected to be at most all rows."""
    weight, inverse = _weights(data, rows)
    sums = np.bincount(data.action[rows], weight * inverse)
    errors = np.sqrt(np.bincount(data.action[rows], (weight * inverse) ** 2))
    excess = (sums - MIN_Z_SCORE * errors) / weight.sum()
    worst = int(excess.argmax())
    if excess[worst] > MAX_EXCESS:
        yield (
            f"The propensities do not fit the frequencies: the action {quoted(data.actions.ids[worst])} was chosen "
            f"{number(sums[worst] / weight.sum())} times as often as its propensities allow. "
            "Log the probability that the chosen action really had."
        )


def too_many_actions(data: Dataset, rows: Indices) -> Iterator[str]:
    """The mean of 1 / propensity is at most the number of actions."""
    weight, inverse = _weights(data, rows)
    implied = np.average(inverse, weights=weight)
    error = np.linalg.norm(weight * inverse) / weight.sum()
    if implied - MIN_Z_SCORE * error > MAX_EXCESS * len(data.actions.ids):
        yield (
            f"The propensities do not fit the frequencies: they imply a choice among {implied:,.0f} "
            f"actions, and {len(data.actions.ids):,} are known. They are too low, or the catalogue is incomplete."
        )


def catalogue_seems_incomplete(data: Dataset) -> bool:
    """Only logged actions are known, and many were logged just once, so others will have been missed (Good, 1953)."""
    row_counts = np.bincount(data.action, minlength=len(data.actions.ids))
    return bool(row_counts.all() and (row_counts == 1).mean() > MIN_SINGLETON_SHARE)


def too_high(data: Dataset, rows: Indices) -> Iterator[str]:
    """The mean of 1 / propensity is the number of actions that a request could get."""
    rows = rows[~data.provenance.is_served(rows) & (data.eligibility[rows] < 0)]
    if len(rows) < MIN_ROWS or (data.propensity[rows] >= CERTAIN).mean() > NEARLY_ALL:
        return
    weight, inverse = _weights(data, rows)
    reach = np.average(inverse, weights=weight)
    error = np.linalg.norm(weight * (inverse - reach)) / weight.sum()
    seen = len(np.unique(data.action[rows]))
    if reach + MIN_Z_SCORE * error < seen / 2:
        yield (
            f"The propensities do not fit the frequencies: they imply that a request could get about {reach:,.0f} "
            f"actions, but {seen:,} were chosen. Either they are too high, or each request had its own candidates, "
            "which the logs should then list."
        )


def unexplored(data: Dataset, rows: Indices) -> Iterator[str]:
    """Requests with only one eligible action do not count."""
    table = data.eligibilities
    # The appended value is the one that an eligibility of -1, the whole catalogue, picks.
    no_choice = np.append(table.lists_candidates & (np.diff(table.offsets) == 1), len(data.actions.ids) == 1)
    rows = rows[~no_choice[data.eligibility[rows]]]
    # Where the service explores, only a filter that leaves one action makes a decision certain.
    explored = data.provenance.where(
        rows, lambda setup: setup.propensity_source == "served" and bool(setup.exploration)
    )
    rows = rows[~(explored & (table.filter_of(data.eligibility[rows]) >= 0) & (data.propensity[rows] == 1))]
    if not len(rows):
        return
    advice = (
        "Such logs cannot show what another action would have earned. "
        "Serve with some exploration for a while, and train again. To keep your rule meanwhile, send its choice as "
        "each request's `baseline`: see docs/baseline.md."
    )
    share = (data.propensity[rows] >= CERTAIN).mean()
    if share > NEARLY_ALL:
        yield f"The logging policy never explored: {share:.0%} of its propensities are 1. {advice}"
    elif _estimated_from_a_rule(data, rows):
        yield f"The logging policy seems to have followed a fixed rule: the context all but tells its choice. {advice}"


def _estimated_from_a_rule(data: Dataset, rows: Indices) -> bool:
    """The estimated propensities of a fixed rule fall short of 1, since the estimator learns the rule imperfectly.

    They are high all the same, and lack the few very low ones that exploration leaves. With those, the mean of
    1 / propensity would be the number of eligible actions.
    """
    estimated = data.provenance.where(rows, lambda setup: setup.propensity_source == "estimated")
    if estimated.mean() <= NEARLY_ALL:
        return False
    rows = rows[estimated]
    table = data.eligibilities
    ever_chosen = len(np.unique(data.action[rows]))
    by_eligibility = np.where(table.lists_candidates, np.diff(table.offsets), ever_chosen)
    eligible_count = np.append(by_eligibility, ever_chosen)[data.eligibility[rows]]
    for _, group in table.by_filter(data.eligibility[rows]):
        eligible_count[group] = len(np.unique(data.action[rows[group]]))
    propensity = data.propensity[rows]
    reach = float(np.mean(1 / (propensity * eligible_count)))
    return bool(propensity.mean() > MIN_RULE_PROPENSITY and reach < MAX_RULE_REACH)


def not_logged(data: Dataset) -> Iterator[str]:
    provenance = data.provenance
    counts = Counter[str]()
    for setup, count in zip(provenance.setups, np.bincount(provenance.setup).tolist(), strict=False):
        counts[setup.propensity_source] += count
    for kind, how in (("estimated", "were estimated"), ("uniform", "were declared uniform")):
        if counts[kind]:
            yield (
                f"The propensities of {counts[kind]:,} rows {how}, not logged. "
                "The estimates hold only as far as that is right, and the intervals do not allow for it."
            )


def _weights(data: Dataset, rows: Indices) -> tuple[np.ndarray, np.ndarray]:
    """The rows' own weights, and their inverse propensities."""
    return data.weight[rows].astype(np.float64), 1 / data.propensity[rows].clip(min=1e-100)

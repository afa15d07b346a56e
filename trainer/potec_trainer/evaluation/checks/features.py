"""Whether a feature of the context gives the reward away, or has drifted."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from potec.features.values import as_category, as_number, flatten
from potec.records import Json
from potec.wording import quoted
from potec_trainer.data.dataset import Indices
from potec_trainer.evaluation.estimators.observations import Column

MAX_FEATURES = 200
BINS = 16
MAX_EXPLAINED = 0.8  # A feature that alone explains more of the rewards' variance may leak the reward.
MIN_REWARDS = 10  # other than the median, to tell a leak
NEWEST_SHARE = 0.2  # of the rows
MAX_TOTAL_VARIATION = 0.3  # A feature has drifted if a larger share of its values has moved.
MAX_NAMED = 5
MIN_NUMERIC_SHARE = 0.9  # of a feature's values, for it to be binned as a number


def binned(contexts: Sequence[Json], reward: Column) -> dict[str, Indices]:
    """The commonest features, each with its values sorted into a few bins. Bin 0 is for the missing."""
    leaves = list(map(flatten, contexts))
    paths = Counter(path for leaf in leaves for path in leaf).most_common(MAX_FEATURES)
    return {path: _bins([leaf.get(path) for leaf in leaves], reward) for path, _ in paths}


def leaking(features: dict[str, Indices], reward: Column) -> Iterator[str]:
    if np.count_nonzero(reward != np.median(reward)) < MIN_REWARDS:
        return
    centred = (reward - reward.mean()) / reward.std()
    for path, bins in features.items():
        # This is a leave-one-out R²: each row is predicted by the mean of the others in its bin.
        others = (np.bincount(bins, centred)[bins] - centred) / (np.bincount(bins)[bins] - 1).clip(1)
        explained = 1 - ((centred - others) ** 2).mean()
        if explained > MAX_EXPLAINED:
            yield (
                f"The feature {quoted(path)} alone explains {explained:.0%} of the reward, so it may leak it. "
                "If it is known only after the decision, leave it out of the context."
            )


def drifted(features: dict[str, Indices]) -> Iterator[str]:
    """The rows are oldest first."""
    moved = {path: share for path, bins in features.items() if (share := _total_variation(bins)) > MAX_TOTAL_VARIATION}
    if moved:
        named = sorted(moved, key=moved.__getitem__, reverse=True)[:MAX_NAMED]
        more = f" and {len(moved) - len(named)} more" if len(moved) > len(named) else ""
        yield (
            f"The newest fifth of the rows has drifted from the rest in {', '.join(map(quoted, named))}{more}. "
            "If the meaning of a feature has changed, train on recent rows alone (POTEC_TRAINING_WINDOW_DAYS)."
        )


def _total_variation(bins: Indices) -> float:
    """The total variation between the newest rows and the others, less what chance would give."""
    first_new = int(len(bins) * (1 - NEWEST_SHARE))
    old, new = (np.bincount(part, minlength=bins.max() + 1) for part in np.split(bins, [first_new]))
    chance = np.sqrt(np.count_nonzero(old + new) / new.sum())
    return float(np.abs(old / old.sum() - new / new.sum()).sum() / 2 - chance)


def _bins(values: list[Any], reward: Column) -> Indices:
    present = np.array([value is not None for value in values])
    numbers = np.array([as_number(value) for value in values], np.float64)
    numeric = ~np.isnan(numbers)
    if numeric.sum() > MIN_NUMERIC_SHARE * present.sum():
        # The well-rewarded rows give edges too, since they may be too few to get a bin of their own otherwise.
        samples = [sample for sample in (numbers[numeric], numbers[numeric & (reward > reward.mean())]) if len(sample)]
        edges = np.unique([np.quantile(sample, np.linspace(0, 1, BINS + 1), method="lower") for sample in samples])
        return np.where(numeric, np.searchsorted(edges, numbers, side="right"), 0)
    names = [None if value is None or isinstance(value, list) else as_category(value) for value in values]
    # The commonest categories get the bins from 2 up, and all the others share bin 1.
    common = {name: index for index, (name, _) in enumerate(Counter(names).most_common(2 * BINS), 2)}
    return np.where(present, [common.get(name, 1) for name in names], 0)

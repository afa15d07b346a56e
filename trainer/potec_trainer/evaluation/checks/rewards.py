"""Whether rewards still arrive."""

from collections.abc import Iterator

import numpy as np

from potec_trainer.data.dataset import Dataset, Indices

FEWEST_EXPECTED = 20
FALLEN_TO = 0.1


def stopped(data: Dataset, rows: Indices, default: float) -> Iterator[str]:
    """Looks for a last stretch of the rows, which are oldest first, with next to none of the rewards due."""
    served = data.provenance.gathered(rows)
    # Another logger's rows say nothing of the rate to expect.
    rows = rows[served == served[-1]]
    arrived = data.reward[rows] != default
    before = np.cumsum(arrived)[:-1]
    length = np.arange(len(before), 0, -1)
    expected, came = before / (len(rows) - length) * length, arrived.sum() - before
    fallen = (before >= FEWEST_EXPECTED) & (expected >= FEWEST_EXPECTED) & (came <= FALLEN_TO * expected)
    if fallen.any():
        start = _best_split(before, came, length, fallen)
        yield (
            f"Rewards seem to have stopped arriving: the newest {length[start]:,} decisions got {came[start]:,}, "
            f"where the earlier rate would give about {expected[start]:,.0f}. Check what sends them."
        )


def _best_split(before: Indices, came: Indices, length: Indices, allowed: np.ndarray) -> int:
    """The likeliest place for the rate to have changed."""
    likelihood = before * np.log(before.clip(1) / length[::-1]) + came * np.log(came.clip(1) / length)
    return int(np.where(allowed, likelihood, -np.inf).argmax())

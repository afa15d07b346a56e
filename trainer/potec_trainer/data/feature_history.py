"""What a filter let through at each version of the catalogue.

Only features matter here. Whether an action was in the catalogue at all is for the caller to say, so before an action
came, and while it was away, it counts with the features that it had next.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.arrays import ranges
from potec.filters.columns import Columns
from potec.filters.matching import Mask, matches

Integers = NDArray[np.integer]
MAX_CACHED_CELLS = 20_000_000  # filters * feature versions


class Timeline(NamedTuple):
    """One filter's whole history. A *flip* is a change that lets an action through, or keeps it out."""

    initial: Mask  # [actions]
    version: Integers  # [flips], in ascending order
    action: Integers  # [flips]
    passes: Mask  # [flips]: from that version on

    def flipped(self, one: int, other: int) -> Integers:
        """The actions that pass at one of these versions and not at the other."""
        start, end = self.version.searchsorted(np.sort(np.array([one, other], self.version.dtype)), "right")
        actions, counts = np.unique(self.action[start:end], return_counts=True)
        flipped: Integers = actions[counts % 2 == 1]
        return flipped


class FeatureHistory:
    """A *span* is the versions for which an action had one set of features. Its spans cover all versions."""

    def __init__(self, columns: Columns, action: Integers, end: Integers, record: Integers) -> None:
        """For each span, its action, the first version after it, and the record of its features in `columns`."""
        order = np.lexsort((end, action))
        self.columns = columns
        self._action, self._end, self._record = action[order], end[order], record[order]
        self._keys = _keys(self._action, self._end)
        self.max_timelines = max(MAX_CACHED_CELLS // (columns.length + 10_000), 8)
        self._timelines: dict[str, Timeline] = {}  # An `lru_cache` could not be pickled for the other ranks.

    def timeline(self, text: str) -> Timeline:
        timeline = self._timelines.pop(text, None) or self._timeline(text)
        if len(self._timelines) >= self.max_timelines:
            del self._timelines[next(iter(self._timelines))]  # This is the one that was used longest ago.
        self._timelines[text] = timeline
        return timeline

    def passes(self, text: str, actions: Integers, versions: Integers) -> Mask:
        """Whether each action passed at the version beside it."""
        return matches(text, self.columns, self._record[self._span(actions, versions)])

    def table(self, text: str, versions: Integers, actions: Integers) -> Mask:
        """[versions, actions]. Beyond its cells, it costs as much as those actions changed between the versions."""
        distinct, of_version = np.unique(versions, return_inverse=True)
        firsts = self._span(actions, distinct[:1])
        counts = self._span(actions, distinct[-1:]) - firsts + 1
        spans = ranges(firsts, counts)
        # Each span lasts for some of the distinct versions, so repeating its answer gives an action's whole column.
        ends = distinct.searchsorted(self._end[spans])
        lengths = np.diff(ends, prepend=0)
        is_first = counts.cumsum() - counts
        lengths[is_first] = ends[is_first]
        by_action = matches(text, self.columns, self._record[spans]).repeat(lengths)
        table: Mask = by_action.reshape(len(actions), len(distinct)).T[of_version]
        return table

    def _span(self, actions: Integers, versions: Integers) -> NDArray[np.int64]:
        return self._keys.searchsorted(_keys(actions, versions), "right")

    def _timeline(self, text: str) -> Timeline:
        passes = matches(text, self.columns)[self._record]
        is_first = np.diff(self._action, prepend=-1) > 0
        flips = np.flatnonzero(~is_first & (passes != np.roll(passes, 1)))
        flips = flips[np.argsort(self._end[flips - 1], kind="stable")]
        return Timeline(passes[is_first], self._end[flips - 1], self._action[flips], passes[flips])


def _keys(actions: Integers, versions: Integers) -> NDArray[np.int64]:
    keys: NDArray[np.int64] = actions.astype(np.int64) << 32 | versions.astype(np.int64)
    return keys

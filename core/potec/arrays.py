"""Operations on arrays that the versions of a catalogue share."""

from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Scalar = TypeVar("Scalar", bound=np.generic)
_MIN_MEAN_RUN = 200  # Runs of this length are copied sooner one by one than through a mask.


class GrowingArray(Generic[Scalar]):
    """An immutable array that is extended in amortised time for the new rows alone, as a slice is in Go.

    The longer array shares its buffer with the shorter. Any thread may read, and one at a time may extend.
    """

    def __init__(self, values: NDArray[Scalar]) -> None:
        self.values = values
        self._buffer = values
        self._used = [len(values)]  # The arrays of one buffer share this count of its filled rows.

    def __len__(self) -> int:
        return len(self.values)

    def extended(self, rows: NDArray[Any]) -> "GrowingArray[Scalar]":
        start, end = len(self), len(self) + len(rows)
        longer = GrowingArray(self.values)
        if self._used[0] == start and end <= len(self._buffer):
            longer._buffer, longer._used = self._buffer, self._used
        else:
            longer._buffer = np.empty((end + end // 4, *self.values.shape[1:]), self.values.dtype)
            longer._buffer[:start] = self.values
        if len(rows):
            longer._buffer[start:end] = rows
        longer._used[0] = end
        longer.values = longer._buffer[:end]
        return longer


def ranges(starts: NDArray[np.integer[Any]], lengths: NDArray[np.integer[Any]]) -> NDArray[np.int64]:
    """The ranges from each start, end to end. Starts of 3 and 8 with lengths of 2 and 1 give 3, 4, 8."""
    numbers = np.repeat(starts - (lengths.cumsum() - lengths), lengths).astype(np.int64, copy=False)
    numbers += np.arange(len(numbers))
    return numbers


class Splice:
    """Drops some elements of an array, and inserts others. One splice can serve several arrays of one length."""

    def __init__(self, length: int, dropped: NDArray[np.int64], inserted_before: NDArray[np.int64]) -> None:
        """Both arrays are positions in the array as it was, in ascending order."""
        self._dropped = dropped
        self._positions = inserted_before - dropped.searchsorted(inserted_before)
        self._length = length - len(dropped) + len(inserted_before)
        self._runs: list[tuple[int, int, int]] | None = None  # where each run of kept elements starts, ends and goes
        if (len(dropped) + len(inserted_before)) * _MIN_MEAN_RUN < length:
            edges = np.unique(np.concatenate([[0, length], dropped, dropped + 1, inserted_before]))
            is_kept = ~np.isin(edges[:-1], dropped)
            starts, ends = edges[:-1][is_kept], edges[1:][is_kept]
            targets = starts - dropped.searchsorted(starts) + inserted_before.searchsorted(starts, "right")
            self._runs = list(zip(starts.tolist(), ends.tolist(), targets.tolist(), strict=True))

    def apply(self, array: NDArray[Scalar], inserted: NDArray[Scalar]) -> NDArray[Scalar]:
        if self._runs is None:
            return np.insert(np.delete(array, self._dropped), self._positions, inserted)
        result = np.empty(self._length, array.dtype)
        for start, end, target in self._runs:
            result[target : target + end - start] = array[start:end]
        result[self._positions + np.arange(len(inserted))] = inserted
        return result

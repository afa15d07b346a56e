"""Parts of a set of rows, which bound the time and memory that a step takes."""

from collections.abc import Iterator

import numpy as np

from potec_trainer.data.dataset import Indices

CHUNK_ROWS = 8192


def subsample(rows: Indices, max_rows: int) -> Indices:
    """At most so many of the rows, evenly spread."""
    if len(rows) <= max_rows:
        return rows
    return rows[np.linspace(0, len(rows) - 1, max_rows).astype(np.int64)]


def chunks(rows: Indices, size: int = CHUNK_ROWS) -> Iterator[Indices]:
    """No rows give one empty chunk, so that the results can always be concatenated."""
    return (rows[start : start + size] for start in range(0, max(len(rows), 1), size))

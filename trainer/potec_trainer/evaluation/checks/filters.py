"""Whether the catalogue can say what the logs' filters let through."""

from collections.abc import Iterator

import numpy as np

from potec.wording import quoted
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import subsample

MAX_ROWS = 2000
MIN_SHARE = 0.01  # of the rows with a filter


def contradicted(data: Dataset, rows: Indices) -> Iterator[str]:
    """Imported logs may be older than the catalogue's history, and their filters then meet the wrong stock."""
    table = data.eligibilities
    rows = subsample(rows[table.filter_of(data.eligibility[rows]) >= 0], MAX_ROWS)
    if table.history is None or not len(rows):
        return
    passes = np.ones(len(rows), bool)
    for index, group in table.by_filter(data.eligibility[rows]):
        versions = table.version[data.eligibility[rows[group]]]
        passes[group] = table.history.passes(table.filters[index], data.action[rows[group]], versions)
    if 1 - passes.mean() >= MIN_SHARE:
        example = data.actions.ids[data.action[rows[passes.argmin()]]]
        yield (
            f"In {1 - passes.mean():.0%} of the rows with a filter, the chosen action does not pass it by the features "
            f"that the catalogue had then, such as {quoted(example)}. What was eligible is therefore not known, and "
            "the estimates are less sure than they look. Give such logs their `candidates` in place of the filter."
        )

"""The categories of encoded records, as columns by which rows can be grouped."""

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import Encoded, Encoder
from potec.features.fields import Category
from potec_trainer.data.dataset import Indices

MAX_FIELDS = 4


def category_columns(encoder: Encoder, encoded: Encoded, rows: NDArray[np.integer]) -> list[Indices]:
    """For each of the fields with the fewest categories, in that order, each row's token or 0."""
    fields = [field for field in encoder.fields if isinstance(field, Category) and len(field.tokens) > 1]
    part = encoded.take(rows)
    row_of_token = np.repeat(np.arange(len(rows)), np.diff(part.offsets))
    columns = []
    for field in sorted(fields, key=lambda field: len(field.tokens))[:MAX_FIELDS]:
        is_own = np.isin(part.tokens, list(field.tokens.values()))
        column = np.zeros(len(rows), np.int64)
        column[row_of_token[is_own]] = part.tokens[is_own]
        columns.append(column)
    return columns

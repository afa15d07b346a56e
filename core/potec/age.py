"""What an action's age at the moment of a decision adds to its score.

The age counts from a date among its features, or else from when the action was first logged.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from potec.checking import FieldError, check_time
from potec.features.dates import is_iso
from potec.features.encoder import Encoder
from potec.records import Json

Floats = NDArray[np.float32]
Seconds = NDArray[np.float64]
FIRST_SEEN = "\tfirst seen"  # This stands for the path where ages count from an action's first row.


def read_date(value: Any) -> float:
    """Seconds since 1970, or NaN for anything but an ISO 8601 date or time."""
    try:
        return check_time(value) if type(value) is str and is_iso(value) else math.nan
    except FieldError:
        return math.nan


@dataclass(frozen=True)
class AgeModel:
    """A piecewise linear curve through `terms` at the `ages`. It ends at 0, and stays there."""

    path: str  # of the actions' feature that holds the date
    ages: Seconds  # [knots], in ascending order from 0
    terms: Floats  # [knots]
    dates: Seconds  # [actions]: NaN for an action that has none

    ARRAYS = ("ages", "terms", "dates")

    def date_of(self, features: Json, row: int, encoder: Encoder) -> float:
        """For an action with these features. `row` is its row in the model, or -1 if it is new."""
        if self.path != FIRST_SEEN:
            return read_date(encoder.leaf(features, self.path))
        # Replay cannot know when a new action came, so it is taken to be as new as the model's newest.
        return float(self.dates[row]) if row >= 0 else self._newest_date

    @cached_property
    def _newest_date(self) -> float:
        return float(np.nanmax(self.dates))

    def scores(self, ages: Seconds) -> Floats:
        """An action with no date, or with one that is still to come, is scored like the oldest."""
        terms = np.interp(ages, self.ages, self.terms, left=0)
        return np.where(np.isnan(ages), 0, terms).astype(np.float32)

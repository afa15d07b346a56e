"""Finds the actions' features that are dates, from which their ages can count."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from potec.age import read_date
from potec.features.encoder import Encoder
from potec.features.values import flatten
from potec_trainer.data.dataset import Indices
from potec_trainer.data.disk_arrays import Documents
from potec_trainer.data.sampling import subsample

SAMPLE_ACTIONS = 1000
MIN_DATED_SHARE = 0.3
MAX_DATE_FIELDS = 3


def find_dates(features: Documents, encoder: Encoder, versions: Indices) -> dict[str, NDArray[np.float64]]:
    """For each such feature's path, its date [feature versions] in seconds since 1970, or NaN."""
    sample = subsample(versions, SAMPLE_ACTIONS)
    leaves = (leaf for record in features.each(sample) for leaf in flatten(record).items())
    dated = Counter(path for path, value in leaves if not np.isnan(read_date(value)))
    paths = [path for path, count in dated.most_common(MAX_DATE_FIELDS) if count >= MIN_DATED_SHARE * len(sample)]
    return {
        path: np.array([read_date(encoder.leaf(record, path)) for record in features.each(versions)]) for path in paths
    }

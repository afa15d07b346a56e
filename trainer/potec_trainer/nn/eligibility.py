"""Which actions were eligible in each row of a batch, and with which features."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Dataset, Indices


class BatchEligibility(NamedTuple):
    excluded: Tensor | None  # [rows, actions]; None where every action was eligible in every row
    # In row `changed_rows[i]` of the batch, an action had the features `changed_versions[i]` and not today's.
    changed_rows: Indices
    changed_versions: Indices

    @classmethod
    def of(cls, data: Dataset, rows: Indices) -> Self:
        count = len(data.actions.ids)
        owner = data.actions.owner
        batch_rows = np.arange(len(rows))
        listed_rows, listed_versions, is_candidate = data.eligibilities.gather(data.eligibility[rows])

        excluded = None
        if data.actions.served < count or (data.eligibility[rows] >= 0).any():
            mask = np.zeros((len(rows), count), bool)
            mask[:, data.actions.served :] = True
            mask[np.unique(listed_rows[is_candidate])] = True
            mask[listed_rows, owner[listed_versions]] = ~is_candidate
            if data.eligibilities.filters:
                mask |= ~data.eligibilities.passing(data.eligibility[rows], np.arange(count))
            mask[batch_rows, data.action[rows]] = False
            excluded = torch.as_tensor(mask)

        # The logged action's features come first, so that they win where the candidates give it others.
        known_rows = np.concatenate([batch_rows, listed_rows[is_candidate]])
        versions = np.concatenate([data.feature_version[rows], listed_versions[is_candidate]]).astype(np.int64)
        _, first = np.unique(known_rows * count + owner[versions], return_index=True)
        changed = first[versions[first] >= count]
        return cls(excluded, known_rows[changed], versions[changed])

    def mask(self, table: Tensor) -> Tensor:
        """The table [rows, actions], with minus infinity for what was not eligible."""
        return table if self.excluded is None else table.masked_fill(self.excluded, -torch.inf)

"""What the rows of a batch were offered: which actions, and with which features."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from potec_trainer.data.dataset import Dataset, Indices


class Offered(NamedTuple):
    barred: Tensor | None  # [rows, actions]; None where every action was eligible for every row
    places: Indices  # the rows of the batch in which an action had other features than today's ...
    descriptions: Indices  # ... and those features

    def only(self, table: Tensor) -> Tensor:
        """The table [rows, actions], with minus infinity for what was not eligible."""
        return table if self.barred is None else table.masked_fill(self.barred, -torch.inf)


def offered(data: Dataset, rows: Indices) -> Offered:
    count, owner = len(data.actions.ids), data.actions.owner
    places, members, candidate = _members(data, rows)
    barred = None
    if data.actions.served < count or (data.offer[rows] >= 0).any():
        mask = np.zeros((len(rows), count), bool)
        mask[:, data.actions.served :] = True
        mask[np.unique(places[candidate])] = True
        mask[places, owner[members]] = ~candidate
        mask[np.arange(len(rows)), data.action[rows]] = False
        barred = torch.as_tensor(mask)
    # The logged description comes first, so that it wins where the offer has another.
    places = np.concatenate([np.arange(len(rows)), places[candidate]])
    descriptions = np.concatenate([data.description[rows], members[candidate]]).astype(np.int64)
    _, first = np.unique(places * count + owner[descriptions], return_index=True)
    changed = first[descriptions[first] >= count]
    return Offered(barred, places[changed], descriptions[changed])


def _members(data: Dataset, rows: Indices) -> tuple[Indices, Indices, np.ndarray]:
    """For each member of each row's offer: the row's place, the description, and whether it was a candidate."""
    restricted = np.flatnonzero(data.offer[rows] >= 0)
    offer = data.offer[rows][restricted]
    starts = data.offers.offsets[offer]
    lengths = data.offers.offsets[offer + 1] - starts
    at = np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
    members = data.offers.members[at].astype(np.int64)
    return np.repeat(restricted, lengths), members, np.repeat(data.offers.only[offer], lengths)

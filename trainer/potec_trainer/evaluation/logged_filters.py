"""Puts logged requests to a policy, each filter with the features that the catalogue had at the time.

With today's stock, the policy would be credited with actions that it could not have shown, and that no log has.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from potec.filters.recent import RecentFilters
from potec.policy.choice import ModelChoice
from potec.policy.filtered_index import FilteredIndex, select
from potec.policy.served import ModelPolicy
from potec.records import Eligibility, Log
from potec_trainer.data.dataset import Dataset, Indices
from potec_trainer.data.sampling import chunks

BATCH_ROWS = 64
_BEFORE_ALL_VERSIONS = -1


class _Filtered(NamedTuple):
    version: int
    actions: FilteredIndex


def logged_choices(policy: ModelPolicy, data: Dataset, rows: Indices) -> Iterator[tuple[Log, ModelChoice]]:
    """Each row's log, and the policy's choice for it. It is quickest with the rows in the order of time."""
    filters = _LoggedFilters(policy, data)
    for batch in chunks(rows, BATCH_ROWS):
        logs = list(data.logs(batch))
        plain = policy.consider_logs([log for log in logs if not (log.eligibility and log.eligibility.filter)])
        for log, index in zip(logs, data.eligibility[batch].tolist(), strict=True):
            has_filter = log.eligibility and log.eligibility.filter
            yield log, filters.consider(log, index) if has_filter else next(plain)


class _LoggedFilters:
    def __init__(self, policy: ModelPolicy, data: Dataset) -> None:
        self._policy = policy
        self._data = data
        self._recent = RecentFilters[_Filtered](policy.filter_bytes)

    def consider(self, log: Log, index: int) -> ModelChoice:
        """`index` is that of the log's eligibility in the dataset."""
        eligibility, table = log.eligibility, self._data.eligibilities
        assert eligibility is not None and eligibility.filter is not None
        if eligibility.candidates is None:
            actions = self._passing(eligibility.filter, int(table.version[index]))
            return self._policy.consider_among(actions, log.context, eligibility.exclude, log.time)
        # The table lists just the candidates that passed.
        passed = self._data.actions.owner[table.members[table.offsets[index] : table.offsets[index + 1]]]
        names = {self._data.actions.ids[action] for action in passed.tolist()}
        kept = (each for each in eligibility.candidates if (each if isinstance(each, str) else each.action) in names)
        return self._policy.consider(log.context, Eligibility(tuple(kept)), log.time)

    def _passing(self, text: str, version: int) -> FilteredIndex:
        history = self._data.eligibilities.history
        assert history is not None
        timeline = history.timeline(text)
        earlier = self._recent.get(text)
        flipped = timeline.flipped(earlier.version if earlier else _BEFORE_ALL_VERSIONS, version)
        if earlier and not len(flipped):
            index = earlier.actions
        else:
            catalogue = self._policy.action_index
            if earlier:
                mask = earlier.actions.selection.mask.copy()
            else:
                mask = np.zeros(len(catalogue.numbering) + 1, bool)  # The last is for actions that the policy lacks.
                mask[self._numbers] = timeline.initial
            mask[self._numbers[flipped]] ^= True
            index = FilteredIndex(catalogue, select(catalogue, mask, earlier.actions.selection if earlier else None))
        self._recent.put(text, _Filtered(version, index))
        return index

    @cached_property
    def _numbers(self) -> Indices:
        """[the dataset's actions]: their numbers in the policy, or -1."""
        return self._policy.action_index.numbering.numbers(self._data.actions.ids)

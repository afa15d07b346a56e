"""The action index of one request's candidates."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from potec.policy.action_index import ActionIndex, Extras, Layout
from potec.policy.runtime import Indices
from potec.records import Action


class CandidateIndex(ActionIndex):
    def __init__(self, catalogue: ActionIndex, names: Iterable[str], inline: Sequence[Action]) -> None:
        """It holds the named actions, and others that come with their features. All of them are leaders."""
        runtime = catalogue.runtime
        table_length = len(runtime.model.actions)
        indices = catalogue.indices(names)
        rows, novelty, clusters = catalogue.rows[indices], catalogue.novelty[indices], catalogue.cluster_at(indices)
        is_extra = rows >= table_length
        offsets, extras = rows[is_extra] - table_length, catalogue.extras
        ids, vectors, dates = extras.ids[offsets], extras.vectors[offsets], extras.dates[offsets]
        rows[is_extra] = table_length + np.arange(len(ids))
        if inline:
            embedded = runtime.embed(inline)
            rows = np.concatenate([rows, table_length + len(ids) + np.arange(len(inline))])
            novelty = np.concatenate([novelty, embedded.novelty])
            clusters = np.concatenate([clusters, embedded.clusters])
            ids = np.concatenate([ids, np.array([action.action for action in inline], object)])
            vectors = np.concatenate([vectors, embedded.vectors])
            dates = np.concatenate([dates, embedded.dates])
        order = np.argsort(clusters, kind="stable")
        starts = clusters[order].searchsorted(np.arange(len(catalogue.starts)))
        layout = Layout(rows[order], novelty[order], np.ones(len(rows), bool), starts)
        super().__init__(runtime, layout, Extras(ids, vectors, dates))
        self._extra_row = {name: row for row, name in enumerate(ids.tolist(), table_length)}

    def index(self, name: str) -> int | None:
        index = self.find([name]).item()
        return None if index < 0 else index

    def find(self, names: Iterable[str]) -> Indices:
        extra_row = self._extra_row.get
        table_row = self.runtime.model.actions.row
        return self._by_row.find(np.array([extra_row(name) or table_row(name) for name in names], np.int64))

    def find_model_rows(self, rows: Indices) -> Indices:
        return self._by_model_row.find(rows)

    @cached_property
    def _by_row(self) -> "_SortedRows":
        return _SortedRows(self.rows)

    @cached_property
    def _by_model_row(self) -> "_SortedRows":
        """An extra action counts by the row that the model has for its id, or else -1."""
        if not self._extra_row:
            return self._by_row
        rows_of_extra = np.array([self.runtime.model.actions.row(name) for name in self._extra_row])
        is_extra = self.rows >= self._first_extra_row
        rows = self.rows.copy()
        rows[is_extra] = rows_of_extra[rows[is_extra] - self._first_extra_row]
        return _SortedRows(rows)


class _SortedRows:
    """Finds the positions of rows by binary search. A sentinel keeps the search in bounds."""

    def __init__(self, rows: Indices) -> None:
        order = np.argsort(rows, kind="stable")
        self._rows = np.append(rows[order], np.iinfo(np.int64).max)
        self._positions = np.append(order, -1)

    def find(self, rows: Indices) -> Indices:
        ranks = self._rows.searchsorted(rows)
        return np.where(self._rows[ranks] == rows, self._positions[ranks], -1)

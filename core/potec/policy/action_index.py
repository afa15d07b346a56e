"""The actions that a policy may choose, sorted by cluster, so that a decision can score one cluster alone.

An action's *index* is its position in that order. Its *row* says where its vector is: in the model's table or, past
the table's end, among the *extra* actions, which were added or changed after training or came with a request.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from potec.age import Seconds
from potec.policy.leaders import Leaders
from potec.policy.runtime import ActionEmbeddings, Floats, Indices, Runtime
from potec.records import Action, CatalogueChanges

MAX_NEW_LEADERS = 1024  # part of the model format, since the leaders decide the propensities


class _ClusterVectors(NamedTuple):
    block: Floats  # [rows, dimension]: a slice of the model's table, or a copy where the cluster's rows are scattered
    selection: Indices | None  # the cluster's rows within the block, or None if it has them all
    extra: Floats | None  # [extra actions, dimension]


class ActionIndex:
    """It never copies the model's table, so that processes go on sharing that when the catalogue changes."""

    def __init__(
        self, runtime: Runtime, rows: Indices, extra_ids: list[str], extra: ActionEmbeddings, leader: NDArray[np.bool_]
    ) -> None:
        """It holds the model's `rows` and the extra actions. `leader` marks the leaders among both, in that order."""
        model = runtime.model
        clusters = np.concatenate([model.cluster[rows], extra.clusters])
        order = np.argsort(clusters, kind="stable")  # within a cluster, the extra actions stay last
        self.runtime = runtime
        self.extra_ids = extra_ids
        self._extra_vectors = extra.vectors
        self._extra_dates = extra.dates
        self._first_extra_row = len(model.actions)
        self._extra_row = {name: row for row, name in enumerate(extra_ids, self._first_extra_row)}
        self._cluster_vectors: dict[int, _ClusterVectors] = {}

        # These three have the shape [actions], by index.
        self.rows: Indices = np.concatenate([rows, self._first_extra_row + np.arange(len(extra_ids))])[order]
        self.novelty: Floats = np.concatenate([model.novelty[rows], extra.novelty])[order]
        self._is_leader = leader[order]

        # Cluster c holds the indices from starts[c] up to starts[c + 1].
        self.starts: Indices = np.searchsorted(clusters[order], np.arange(len(model.manifest.clusters) + 1))
        self.start_list: list[int] = self.starts.tolist()  # quicker for reading one element
        self.sizes = np.diff(self.starts)  # [clusters]
        self.float_sizes = self.sizes.astype(np.float64)  # spares each decision a conversion
        self.nonempty_clusters = self.sizes.nonzero()[0]

    @classmethod
    def of_catalogue(cls, runtime: Runtime, changes: CatalogueChanges) -> Self:
        """The catalogue that the model was trained with, after the changes."""
        model = runtime.model
        put_ids = [action.action for action in changes.put]
        put_rows = [model.actions.row(name) for name in put_ids]
        removed_rows = [model.actions.row(name) for name in changes.removed]
        unchanged = np.ones(len(model.actions), bool)
        unchanged[model.manifest.served :] = False
        unchanged[[row for row in put_rows + removed_rows if row >= 0]] = False
        rows = np.flatnonzero(unchanged)
        put_is_leader = np.array([row >= 0 and model.leader[row] for row in put_rows], bool)
        if model.context_encoder.sentences and model.action_encoder.sentences:
            # A new title may answer a text that no leader does, and its cluster would then never be drawn.
            new = np.flatnonzero(np.array(put_rows) < 0)
            put_is_leader[new[:MAX_NEW_LEADERS]] = True
        is_leader = np.concatenate([model.leader[rows], put_is_leader])
        return cls(runtime, rows, put_ids, runtime.embed(changes.put), is_leader)

    def of_candidates(self, names: Iterable[str], inline: Sequence[Action]) -> "ActionIndex":
        """An index of the named actions, and of others that come with their features. All of them are leaders."""
        indices = self.indices(names)
        rows = self.rows[indices]
        is_extra = rows >= self._first_extra_row
        extra_indices = indices[is_extra]
        offsets = rows[is_extra] - self._first_extra_row
        ids = [self.extra_ids[offset] for offset in offsets] + [action.action for action in inline]
        extra = ActionEmbeddings(
            self._extra_vectors[offsets],
            self.cluster_at(extra_indices),
            self.novelty[extra_indices],
            self._extra_dates[offsets],
        )
        if inline:
            pairs: Iterable[Any] = zip(extra, self.runtime.embed(inline), strict=True)
            extra = ActionEmbeddings._make(map(np.concatenate, pairs))
        return ActionIndex(self.runtime, rows[~is_extra], ids, extra, np.ones(len(indices) + len(inline), bool))

    def __len__(self) -> int:
        return len(self.rows)

    def name(self, index: int) -> str:
        row = self.rows.item(index)
        offset = row - self._first_extra_row
        return self.runtime.model.actions[row] if offset < 0 else self.extra_ids[offset]

    def names(self, indices: Indices) -> list[str]:
        table_ids = self.runtime.model.actions
        first_extra = self._first_extra_row
        rows = self.rows[indices].tolist()
        return [table_ids[row] if row < first_extra else self.extra_ids[row - first_extra] for row in rows]

    def index(self, name: str) -> int | None:
        row = self._extra_row.get(name) or self.runtime.model.actions.row(name)
        sorted_rows, index_by_rank = self._sorted_rows
        rank = sorted_rows.searchsorted(row)
        return index_by_rank.item(rank) if sorted_rows.item(rank) == row else None

    def indices(self, names: Iterable[str]) -> Indices:
        """The indices of those of the actions that are here, in ascending order."""
        ranks, found = self._search(set(names))
        _, index_by_rank = self._sorted_rows
        indices = index_by_rank[ranks[found]]
        indices.sort()
        return indices

    def indices_of_model_rows(self, rows: Indices) -> tuple[Indices, NDArray[np.bool_]]:
        """The indices of those of the model's actions that are here, changed or not, and which rows those are."""
        sorted_rows, index_by_rank = self._sorted_model_rows
        ranks = sorted_rows.searchsorted(rows)
        found = sorted_rows[ranks] == rows
        return index_by_rank[ranks[found]], found

    def newest(self, time: float, count: int) -> Indices:
        """The indices of the actions with the latest dates up to that time."""
        sorted_dates, index_by_rank = self._sorted_dates
        return index_by_rank[: sorted_dates.searchsorted(time, "right")][-count:]

    @cached_property
    def dates(self) -> Seconds:
        """[actions]: the date that each one's age counts from, or NaN. Only a model with an age term has them."""
        age = self.runtime.model.age
        assert age is not None
        return np.concatenate([age.dates, self._extra_dates]).take(self.rows)

    def unknown_ids(self, names: Collection[str]) -> list[str]:
        _, found = self._search(names)
        return list(compress(names, (~found).tolist()))

    def cluster_of(self, index: int) -> int:
        return bisect_right(self.start_list, index) - 1

    def cluster_at(self, indices: Indices | int) -> NDArray[np.int32]:
        """`cluster_of` for an array of indices."""
        return np.asarray(self.starts.searchsorted(indices, "right") - 1, np.int32)

    def vector_and_cluster(self, action: str | Action) -> tuple[Floats, int]:
        """For any action. An id is looked up here and then in the model; anything else is embedded."""
        model = self.runtime.model
        if isinstance(action, str):
            if (index := self.index(action)) is not None:
                row = self.rows.item(index)
                offset = row - self._first_extra_row
                return model.vectors[row] if offset < 0 else self._extra_vectors[offset], self.cluster_of(index)
            if (row := model.actions.row(action)) >= 0:
                return model.vectors[row], model.cluster[row]
            action = Action(action)
        embedded = self.runtime.embed([action])
        return embedded.vectors[0], embedded.clusters[0]

    def scores(self, cluster: int, query: Floats) -> Floats:
        """[cluster size]: the score of each action in the cluster, as a new array."""
        if cluster not in self._cluster_vectors:
            self._cluster_vectors[cluster] = self._locate_vectors(cluster)
        block, selection, extra = self._cluster_vectors[cluster]
        scores: Floats = block.dot(query)
        if selection is not None:
            scores = scores[selection]
        return scores if extra is None else np.concatenate([scores, extra.dot(query)])

    @cached_property
    def leaders(self) -> Leaders:
        """In a cluster that has no leader, every action is one."""
        has_leader = np.zeros(len(self.sizes), bool)
        has_leader[self.cluster_at(self._is_leader.nonzero()[0])] = True
        indices = (self._is_leader | (~has_leader).repeat(self.sizes)).nonzero()[0]
        starts = indices.searchsorted(self.starts[self.nonempty_clusters])
        return Leaders(indices, self.copy_vectors(indices), starts, self.runtime.model.manifest.sharpness)

    def copy_vectors(self, indices: Indices) -> Floats:
        table = self.runtime.model.vectors
        rows = self.rows[indices]
        vectors = table[np.minimum(rows, len(table) - 1)]
        is_extra = rows >= len(table)
        vectors[is_extra] = self._extra_vectors[rows[is_extra] - len(table)]
        return vectors

    def _locate_vectors(self, cluster: int) -> _ClusterVectors:
        table = self.runtime.model.vectors
        indices = np.arange(*self.start_list[cluster : cluster + 2])
        rows = self.rows[indices]
        table_rows = rows[rows < len(table)]
        first, last = (table_rows.item(0), table_rows.item(-1)) if len(table_rows) else (0, -1)
        # Where at least half of the slice is wanted, scoring the other rows too costs less than a copy.
        if last - first >= 2 * len(table_rows):
            return _ClusterVectors(self.copy_vectors(indices), None, None)
        selection = None if last - first + 1 == len(table_rows) else table_rows - first
        extra = self.copy_vectors(indices[len(table_rows) :]) if len(table_rows) < len(indices) else None
        return _ClusterVectors(table[first : last + 1], selection, extra)

    def _search(self, names: Iterable[str]) -> tuple[Indices, NDArray[np.bool_]]:
        """Each action's rank among the sorted rows, and whether it is there at all."""
        extra_row = self._extra_row.get
        table_row = self.runtime.model.actions.row
        rows = np.array([extra_row(name) or table_row(name) for name in names], np.int64)
        sorted_rows, _ = self._sorted_rows
        ranks = sorted_rows.searchsorted(rows)
        return ranks, sorted_rows[ranks] == rows

    @cached_property
    def _sorted_dates(self) -> tuple[Seconds, Indices]:
        order = np.argsort(self.dates, kind="stable")  # NaN comes last
        return self.dates[order], order

    @cached_property
    def _sorted_model_rows(self) -> tuple[Indices, Indices]:
        """`_sorted_rows`, but an extra action counts by the row that the model has for its id, or else -1."""
        if not self.extra_ids:
            return self._sorted_rows
        rows_of_extra = np.array([self.runtime.model.actions.row(name) for name in self.extra_ids])
        is_extra = self.rows >= self._first_extra_row
        rows = self.rows.copy()
        rows[is_extra] = rows_of_extra[rows[is_extra] - self._first_extra_row]
        return _sorted_with_sentinel(rows)

    @cached_property
    def _sorted_rows(self) -> tuple[Indices, Indices]:
        return _sorted_with_sentinel(self.rows)


def _sorted_with_sentinel(rows: Indices) -> tuple[Indices, Indices]:
    """The rows in ascending order, with a sentinel that keeps a binary search in bounds, and the index of each."""
    order = np.argsort(rows, kind="stable")
    return np.append(rows[order], np.iinfo(np.int64).max), order

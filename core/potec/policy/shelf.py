"""The actions on offer, grouped by cluster, so that a decision can score one cluster alone."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from potec.policy.runtime import Floats, Runtime
from potec.records import Action, CatalogueChanges

Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Shelf:
    """Actions sorted by cluster. `rows` points into the model's table and, past its end, into `extra`.

    The model's table is never copied, so that processes go on sharing it when the catalogue changes.
    """

    runtime: Runtime
    rows: Rows
    starts: Rows  # cluster c holds the places from starts[c] up to starts[c + 1]
    extra_ids: list[str]
    extra_vectors: Floats
    novelty: Floats  # by place
    leader: NDArray[np.bool_]  # by place

    @classmethod
    def of_catalogue(cls, runtime: Runtime, changes: CatalogueChanges) -> Self:
        """The catalogue that the model was trained with, after the changes."""
        model = runtime.model
        kept = np.ones(len(model.actions), bool)
        kept[model.manifest.served :] = False
        changed = [*changes.removed, *(action.action for action in changes.put)]
        kept[[runtime.row[name] for name in changed if name in runtime.row]] = False
        rows = np.flatnonzero(kept)
        led = [action.action in runtime.row and model.leader[runtime.row[action.action]] for action in changes.put]
        leader = np.concatenate([model.leader[rows], np.array(led, bool)])
        return cls._sorted(runtime, rows, [action.action for action in changes.put], runtime.place(changes.put), leader)

    def offer(self, names: Iterable[str], described: Sequence[Action]) -> "Shelf":
        """Just these of its actions, and others that come with their features. All of them are leaders."""
        places = self.places(names)
        rows = self.rows[places]
        extra = rows >= len(self.runtime.model.actions)
        indices = rows[extra] - len(self.runtime.model.actions)
        ids = [self.extra_ids[index] for index in indices] + [action.action for action in described]
        held = (self.extra_vectors[indices], self.cluster_at(places[extra]), self.novelty[places[extra]])
        if described:
            vectors, clusters, novelty = map(np.concatenate, zip(held, self.runtime.place(described), strict=True))
            held = (vectors, clusters, novelty)
        return self._sorted(self.runtime, rows[~extra], ids, held, np.ones(len(places) + len(described), bool))

    @classmethod
    def _sorted(
        cls,
        runtime: Runtime,
        rows: Rows,
        ids: list[str],
        placed: tuple[Floats, NDArray[np.int32], Floats],
        leader: NDArray[np.bool_],
    ) -> Self:
        model = runtime.model
        clusters = np.concatenate([model.cluster[rows], placed[1]])
        order = np.argsort(clusters, kind="stable")  # within a cluster, the model's own rows come first
        return cls(
            runtime,
            np.concatenate([rows, len(model.actions) + np.arange(len(ids))])[order],
            np.searchsorted(clusters[order], np.arange(len(model.manifest.clusters) + 1)),
            ids,
            placed[0],
            np.concatenate([model.novelty[rows], placed[2]])[order],
            leader[order],
        )

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def sizes(self) -> Rows:
        return np.diff(self.starts)

    def name(self, place: int) -> str:
        row, known = int(self.rows[place]), self.runtime.model.actions
        return known[row] if row < len(known) else self.extra_ids[row - len(known)]

    def places(self, names: Iterable[str]) -> Rows:
        """The sorted places of those of the actions that are here."""
        extra, known = self._extra_row, self.runtime.row
        rows = np.array([extra.get(name) or known.get(name, -1) for name in names], np.int64)
        rows = np.unique(rows[rows >= 0])
        by_row, sorted_rows = self._by_row
        found = np.searchsorted(sorted_rows, rows)
        found = found[sorted_rows[found] == rows]
        return np.sort(by_row[found])

    def lacks(self, names: Collection[str]) -> list[str]:
        here = set(map(self.name, self.places(names).tolist()))
        return [name for name in names if name not in here]

    def cluster_at(self, places: Rows | int) -> NDArray[np.int32]:
        return np.asarray(np.searchsorted(self.starts, places, side="right") - 1, np.int32)

    def vectors(self, places: Rows) -> Floats:
        table, rows = self.runtime.model.vectors, self.rows[places]
        vectors = table[np.minimum(rows, len(table) - 1)]
        extra = rows >= len(table)
        vectors[extra] = self.extra_vectors[rows[extra] - len(table)]
        return vectors

    def scores(self, cluster: int, query: Floats) -> Floats:
        """The score of each action in one cluster."""
        table, rows = self.runtime.model.vectors, self.rows[self.starts[cluster] : self.starts[cluster + 1]]
        if self._intact[cluster]:
            return table[rows[0] : rows[-1] + 1] @ query
        own, extra = rows[rows < len(table)], rows[rows >= len(table)]
        if len(own) and own.max() - own.min() < 2 * len(own):  # reading the gaps too is quicker than copying
            known = (table[own.min() : own.max() + 1] @ query)[own - own.min()]
        else:
            known = table[own] @ query
        return np.concatenate([known, self.extra_vectors[extra - len(table)] @ query])

    @cached_property
    def leaders(self) -> tuple[Rows, Floats, Rows]:
        """The leaders' places and vectors, and where each cluster's begin. A cluster left with none is all leaders."""
        led = np.zeros(len(self.sizes), bool)
        led[self.cluster_at(np.flatnonzero(self.leader))] = True
        places = np.flatnonzero(self.leader | np.repeat(~led, self.sizes))
        return places, self.vectors(places), np.searchsorted(places, self.starts[:-1][self.sizes > 0])

    @cached_property
    def _intact(self) -> list[bool]:
        """Which clusters are an unbroken run of the model's table."""
        if not len(self):
            return [False] * len(self.sizes)
        first, last = self.rows[self.starts[:-1].clip(max=len(self) - 1)], self.rows[self.starts[1:] - 1]
        whole = (self.sizes > 0) & (last - first + 1 == self.sizes) & (last < len(self.runtime.model.actions))
        return list(whole.tolist())

    @cached_property
    def _extra_row(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.extra_ids, len(self.runtime.model.actions))}

    @cached_property
    def _by_row(self) -> tuple[Rows, Rows]:
        order = np.argsort(self.rows, kind="stable")
        return order, np.append(self.rows[order], np.iinfo(np.int64).max)

"""The actions on offer, grouped by cluster, so that a decision can score one cluster alone."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from potec.policy.leaders import Leaders
from potec.policy.runtime import Floats, Runtime
from potec.records import Action, CatalogueChanges

Rows = NDArray[np.int64]


class _Block(NamedTuple):
    """Where one cluster's vectors are."""

    run: Floats  # a stretch of the model's table
    picks: Rows | None  # the cluster's rows in it, unless that is all of them
    extra: Floats | None


@dataclass(frozen=True)
class ActionIndex:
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
        put = [model.actions.row(action.action) for action in changes.put]
        kept[[row for row in (*map(model.actions.row, changes.removed), *put) if row >= 0]] = False
        rows = np.flatnonzero(kept)
        led = [row >= 0 and model.leader[row] for row in put]
        leader = np.concatenate([model.leader[rows], np.array(led, bool)])
        return cls._sorted(runtime, rows, [action.action for action in changes.put], runtime.embed(changes.put), leader)

    def offer(self, names: Iterable[str], described: Sequence[Action]) -> "ActionIndex":
        """Just these of its actions, and others that come with their features. All of them are leaders."""
        places = self.places(names)
        rows = self.rows[places]
        extra = rows >= len(self.runtime.model.actions)
        indices = rows[extra] - len(self.runtime.model.actions)
        ids = [self.extra_ids[index] for index in indices] + [action.action for action in described]
        held = (self.extra_vectors[indices], self.cluster_at(places[extra]), self.novelty[places[extra]])
        if described:
            vectors, clusters, novelty = self.runtime.embed(described)
            held = (
                np.concatenate([held[0], vectors]),
                np.concatenate([held[1], clusters]),
                np.concatenate([held[2], novelty]),
            )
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

    @cached_property
    def counts(self) -> NDArray[np.float64]:
        """`sizes`, ready to be multiplied."""
        return self.sizes.astype(np.float64)

    @cached_property
    def edges(self) -> list[int]:
        """`starts`, quicker to index."""
        return list(self.starts.tolist())

    @cached_property
    def stocked(self) -> Rows:
        """The clusters that have any action."""
        return self.sizes.nonzero()[0]

    def name(self, place: int) -> str:
        row, known = self.rows.item(place), self.runtime.model.actions
        return known[row] if row < len(known) else self.extra_ids[row - len(known)]

    def names(self, places: Rows) -> list[str]:
        known, count = self.runtime.model.actions, len(self.runtime.model.actions)
        return [known[row] if row < count else self.extra_ids[row - count] for row in self.rows[places].tolist()]

    def place(self, name: str) -> int | None:
        row = self._extra_row.get(name) or self.runtime.model.actions.row(name)
        by_row, sorted_rows = self._by_row
        found = sorted_rows.searchsorted(row)
        return by_row.item(found) if sorted_rows.item(found) == row else None

    def places(self, names: Iterable[str]) -> Rows:
        """The sorted places of those of the actions that are here."""
        found, here = self._find(set(names))
        places = self._by_row[0][found[here]]
        places.sort()
        return places

    def unknown_ids(self, names: Collection[str]) -> list[str]:
        return list(compress(names, (~self._find(names)[1]).tolist()))

    def cluster_of(self, place: int) -> int:
        return bisect_right(self.edges, place) - 1

    def cluster_at(self, places: Rows | int) -> NDArray[np.int32]:
        return np.asarray(self.starts.searchsorted(places, "right") - 1, np.int32)

    def vector(self, place: int) -> Floats:
        table, row = self.runtime.model.vectors, self.rows.item(place)
        vector: Floats = table[row] if row < len(table) else self.extra_vectors[row - len(table)]
        return vector

    def vectors(self, places: Rows) -> Floats:
        table, rows = self.runtime.model.vectors, self.rows[places]
        vectors = table[np.minimum(rows, len(table) - 1)]
        extra = rows >= len(table)
        vectors[extra] = self.extra_vectors[rows[extra] - len(table)]
        return vectors

    def scores(self, cluster: int, query: Floats) -> Floats:
        """The score of each action in one cluster."""
        run, picks, extra = self._blocks.get(cluster) or self._blocks.setdefault(cluster, self._block(cluster))
        scores: Floats = run.dot(query)
        if picks is not None:
            scores = scores[picks]
        return scores if extra is None else np.concatenate([scores, extra.dot(query)])

    @cached_property
    def leaders(self) -> Leaders:
        """A cluster left with none is all leaders."""
        led = np.zeros(len(self.sizes), bool)
        led[self.cluster_at(self.leader.nonzero()[0])] = True
        places = (self.leader | (~led).repeat(self.sizes)).nonzero()[0]
        starts = places.searchsorted(self.starts[self.stocked])
        return Leaders(places, self.vectors(places), starts, self.runtime.model.manifest.sharpness)

    def _block(self, cluster: int) -> _Block:
        table, places = self.runtime.model.vectors, np.arange(*self.edges[cluster : cluster + 2])
        own = self.rows[places]
        own = own[own < len(table)]
        first, last = (own.item(0), own.item(-1)) if len(own) else (0, -1)
        if last - first >= 2 * len(own):  # otherwise, reading the gaps too costs less than a copy
            return _Block(self.vectors(places), None, None)
        picks = None if last - first + 1 == len(own) else own - first
        return _Block(
            table[first : last + 1], picks, self.vectors(places[len(own) :]) if len(own) < len(places) else None
        )

    def _find(self, names: Iterable[str]) -> tuple[Rows, NDArray[np.bool_]]:
        """Where each name is in the order of `_by_row`, and whether it is there at all."""
        extra, known, sorted_rows = self._extra_row, self.runtime.model.actions.row, self._by_row[1]
        rows = np.array([extra.get(name) or known(name) for name in names], np.int64)
        found = sorted_rows.searchsorted(rows)
        return found, sorted_rows[found] == rows

    @cached_property
    def _blocks(self) -> dict[int, _Block]:
        return {}

    @cached_property
    def _extra_row(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.extra_ids, len(self.runtime.model.actions))}

    @cached_property
    def _by_row(self) -> tuple[Rows, Rows]:
        order = np.argsort(self.rows, kind="stable")
        return order, np.append(self.rows[order], np.iinfo(np.int64).max)

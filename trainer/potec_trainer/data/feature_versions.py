"""Numbers the actions, and every set of features that each has had: its descriptions."""

import hashlib
from array import array
from bisect import bisect_right
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from potec.features.encoder import features_with_cluster
from potec.records import Action
from potec_trainer.data.dataset import FOR_EVER, ValidityIntervals
from potec_trainer.data.disk_arrays import DocumentWriter, canonical

History = Iterable[tuple[Action, int, int | None]]  # each with the versions that it was added and retired in
REMEMBERED = 500_000  # inline descriptions; one that is met again after so many others is stored again


class _Stay(NamedTuple):
    added: int
    retired: int
    description: int
    label: str | None
    blank: bool


class Descriptions:
    """Descriptions are numbered as they are met. `arrange` gives the order that `Actions` promises."""

    def __init__(self, history: History, version: int) -> None:
        self.documents = DocumentWriter()
        self.number: dict[str, int] = {}
        self.labels: list[str | None] = []
        self.owner = array("i")
        self._blank = array("b")  # [description]: it holds no feature
        self.newest = array("i")  # [action]: its description today
        self.relabelled: dict[str, int] = {}  # the last version in which an action moved into or out of a label
        self._added = array("q")  # [served action]: the version that gave it today's description
        self._past: dict[int, list[_Stay]] = {}
        self._inline: dict[bytes, int] = {}
        self._names: dict[str | None, str | None] = {}  # so that a million actions share their labels' strings
        self._read(history, version)
        self.served = len(self._added)

    def at(self, name: str, version: int | None) -> int:
        """The action's description in that version of the catalogue; today's where the version is not known."""
        action = self.number.get(name)
        if action is None:
            return self._enter(name, self._store(len(self.number), b"{}"), None)
        if version is not None and (stays := self._past.get(action)):
            for later in range(bisect_right(stays, version, key=attrgetter("retired")), len(stays)):
                # Features that were only given later are taken to have been true before.
                if not stays[later].blank:
                    return stays[later].description
        return self.newest[action]

    def inline(self, candidate: Action) -> int:
        """The description that a request brought. For an action outside the catalogue, the last one is today's."""
        action = self.number.get(candidate.action, len(self.number))
        document = canonical(features_with_cluster(candidate))
        digest = hashlib.blake2b(document + action.to_bytes(4), digest_size=16).digest()
        if (description := self._inline.get(digest)) is None:
            if len(self._inline) >= REMEMBERED:
                self._inline.clear()
            description = self._inline[digest] = self._store(action, document)
        if action == len(self.number):
            self._enter(candidate.action, description, candidate.cluster)
        elif action >= self.served:
            self.newest[action] = description
            self.labels[action] = candidate.cluster or self.labels[action]
        return description

    def arrange(self, used: NDArray[np.bool_]) -> NDArray[np.int64]:
        """Today's description of each action, and then the others that are used."""
        newest = np.array(self.newest, np.int64)
        others = used.copy()
        others[newest] = False
        return np.concatenate([newest, np.flatnonzero(others)])

    def has_features(self) -> NDArray[np.bool_]:
        """For each action, whether any of its descriptions holds a feature."""
        described = np.zeros(len(self.number), bool)
        described[np.array(self.owner)[~np.array(self._blank, bool)]] = True
        return described

    def stays(self) -> ValidityIntervals:
        past = [(action, stay.added, stay.retired) for action, stays in self._past.items() for stay in stays]
        today = np.stack([np.arange(self.served), self._added, np.full(self.served, FOR_EVER)], axis=1)
        return ValidityIntervals(*np.concatenate([today, np.reshape(past, (-1, 3))]).astype(np.int32).T)

    def _read(self, history: History, version: int) -> None:
        past: dict[str, list[_Stay]] = {}
        for entry, added, retired in history:
            if added > version:  # it came while we were reading
                continue
            document = canonical(features_with_cluster(entry))
            if retired is not None and retired <= version:
                stay = _Stay(added, retired, self._store(-1, document), entry.cluster, document == b"{}")
                past.setdefault(entry.action, []).append(stay)
            elif entry.action not in self.number:
                self._enter(entry.action, self._store(len(self.number), document), entry.cluster)
                self._added.append(added)
        for name, stays in past.items():
            self._add_past(name, sorted(stays))

    def _add_past(self, name: str, stays: list[_Stay]) -> None:
        if name not in self.number:
            self._enter(name, stays[-1].description, stays[-1].label)
        action = self.number[name]
        self._past[action] = stays
        for stay in stays:
            self.owner[stay.description] = action
            if stay.label is not None and stay.label != self.labels[action]:
                for label in filter(None, (stay.label, self.labels[action])):
                    self.relabelled[label] = max(self.relabelled.get(label, 0), stay.retired)

    def _store(self, action: int, document: bytes) -> int:
        self.owner.append(action)
        self._blank.append(document == b"{}")
        return self.documents.add(document)

    def _enter(self, name: str, description: int, label: str | None) -> int:
        self.number[name] = len(self.number)
        self.newest.append(description)
        self.labels.append(self._names.setdefault(label, label))
        return description

"""Encodes logs and a catalogue, a chunk at a time, so that memory does not grow with the rows."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from potec.features.encoder import Encoded, Encoder
from potec.features.schema_inference import infer_encoder
from potec.records import Action, Json, Log
from potec_trainer.data.dataset import Actions, Dataset, Indices, LoggingSetup, Provenance
from potec_trainer.data.disk_arrays import ArrayWriter, Documents, DocumentWriter, canonical
from potec_trainer.data.eligibilities import OfferWriter
from potec_trainer.data.feature_versions import Descriptions, History
from potec_trainer.progress import task

CHUNK = 1024
BLOCK = 1 << 20  # numbers that are rewritten at once
_COPIED = {"reward": "f8", "propensity": "f8", "weight": "f4", "key": "i8", "time": "f8", "cluster_propensity": "f8"}
_DERIVED = {"description": "i4", "offer": "i4", "position": "i2", "group": "u8", "setup": "i4", "cluster": "i4"}
_LAST_POSITION = 2**15 - 1


def context_group(context: Json) -> int:
    return int(_groups([canonical(context)])[0])


def from_records(logs: Iterable[Log], catalogue: Iterable[Action] = (), catalogue_version: int = 0) -> Dataset:
    """Without a catalogue, the logged actions are the catalogue."""
    newest = {action.action: action for action in catalogue}
    return build(logs, ((action, 0, None) for action in newest.values()), catalogue_version, implied=not newest)


def build(logs: Iterable[Log], history: History, version: int, implied: bool, expected: int | None = None) -> Dataset:
    """With `implied`, every action that is met counts as served. `expected` rows are for the progress bar."""
    descriptions = Descriptions(history, version)
    writer = _RowWriter(descriptions)
    with task("Reading", expected) as advance:
        for chunk in _chunks(logs):
            writer.extend(chunk)
            advance(len(chunk))
    column = {name: written.finish() for name, written in writer.columns.items()}
    offers, eligibilities = writer.offers.finish()
    provenance = Provenance(
        [LoggingSetup(*setup) for setup in writer.setups],
        column["setup"],
        column["time"],
        list(writer.cluster_names),
        column["cluster"],
        writer.contexts.finish(),
        writer.ids.finish(),
        eligibilities,
        descriptions.stays(),
        descriptions.relabelled,
    )
    order = _renumber(descriptions, column["description"], offers.members)
    owner = np.array(descriptions.owner, np.int32)[order]
    action = _looked_up(owner, column["description"])
    action_encoder, features = _encode("Encoding actions", descriptions.documents.finish(), order)
    context_encoder, contexts = _encode("Encoding contexts", provenance.contexts, np.arange(len(action)))
    labels = _with_logged_labels(descriptions.labels, action, provenance)
    served = len(labels) if implied else descriptions.served
    return Dataset(
        context_encoder,
        action_encoder,
        Actions(list(descriptions.number), served, labels, features, owner, version, descriptions.has_features()),
        offers,
        contexts,
        action,
        column["description"],
        column["offer"],
        column["reward"],
        column["propensity"],
        column["weight"],
        column["position"],
        column["group"],
        column["key"],
        column["cluster_propensity"],
        provenance,
    )


class _RowWriter:
    def __init__(self, descriptions: Descriptions) -> None:
        self._descriptions = descriptions
        self.columns = {name: ArrayWriter(dtype) for name, dtype in (_COPIED | _DERIVED).items()}
        self.contexts, self.ids, self.offers = DocumentWriter(), DocumentWriter(), OfferWriter(descriptions)
        self.setups: dict[tuple[Any, ...], int] = {}
        self.cluster_names: dict[str | None, int] = {None: 0}

    def extend(self, logs: list[Log]) -> None:
        contexts = [canonical(log.context) for log in logs]
        self.contexts.extend(contexts)
        self.ids.extend([orjson.dumps((log.decision_id, log.slate_id)) for log in logs])
        for name in _COPIED:
            self.columns[name].extend(list(map(attrgetter(name), logs)))  # numpy reads None as NaN
        offers, descriptions = zip(*map(self._choice, logs), strict=True)
        self.columns["offer"].extend(offers)
        self.columns["description"].extend(descriptions)
        self.columns["position"].extend(np.minimum([log.position or 0 for log in logs], _LAST_POSITION))
        self.columns["group"].extend(_groups(contexts))
        self.columns["setup"].extend(_numbered(map(attrgetter(*LoggingSetup._fields), logs), self.setups))
        self.columns["cluster"].extend(_numbered(map(attrgetter("cluster"), logs), self.cluster_names))

    def _choice(self, log: Log) -> tuple[int, int]:
        """The row's offer, and the description of its action."""
        if log.eligibility is None:
            return -1, self._descriptions.at(log.action, log.catalogue_version)
        offer, inline = self.offers.add(log, log.eligibility)
        if log.action in inline:
            return offer, inline[log.action]
        return offer, self._descriptions.at(log.action, log.catalogue_version)


def _chunks(logs: Iterable[Log]) -> Iterator[list[Log]]:
    remaining = iter(logs)
    while chunk := list(islice(remaining, CHUNK)):
        yield chunk


def _groups(contexts: list[bytes]) -> NDArray[np.uint64]:
    return np.frombuffer(b"".join([hashlib.blake2b(context, digest_size=8).digest() for context in contexts]), ">u8")


def _numbered(values: Iterable[Any], numbers: dict[Any, int]) -> list[int]:
    return [numbers.setdefault(value, len(numbers)) for value in values]


def _blocks(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    return (array[start : start + BLOCK] for start in range(0, len(array), BLOCK))


def _looked_up(table: NDArray[np.int32], indices: NDArray[np.int32]) -> NDArray[np.int32]:
    column = ArrayWriter(np.int32)
    for block in _blocks(indices):
        column.extend(table[block])
    return column.finish()


def _renumber(descriptions: Descriptions, *references: NDArray[np.int32]) -> Indices:
    """Drops the descriptions that nothing needs, rewrites the references, and returns the old numbers in order."""
    blocks = [block for array in references for block in _blocks(array)]
    used = np.zeros(len(descriptions.owner), bool)
    for block in blocks:
        used[block] = True
    order = descriptions.arrange(used)
    renumbered = np.zeros(len(used), np.int32)
    renumbered[order] = np.arange(len(order))
    for block in blocks:
        block[:] = renumbered[block]
    return order


def _encode(name: str, documents: Documents, numbers: Indices) -> tuple[Encoder, Encoded]:
    values, offsets, tokens, weights = (
        ArrayWriter(np.float32),
        ArrayWriter(np.int64),
        ArrayWriter(np.int32),
        ArrayWriter(np.float32),
    )
    offsets.extend([0])
    with task(name, len(numbers)) as advance:
        encoder = infer_encoder(documents.sample(numbers))
        for chunk in documents.chunks(numbers):
            part = encoder.encode_all(chunk)
            values.extend(part.values)
            offsets.extend(part.offsets[1:] + tokens.length)
            tokens.extend(part.tokens)
            weights.extend(part.weights)
            advance(len(chunk))
    return encoder, Encoded(
        values.finish().reshape(-1, encoder.width), offsets.finish(), tokens.finish(), weights.finish()
    )


def _with_logged_labels(labels: list[str | None], action: NDArray[np.int32], rows: Provenance) -> list[str | None]:
    """An action that the catalogue gives no cluster takes the one in its last log, unless a model named that."""
    users = np.array([setup.cluster_map is None for setup in rows.setups], bool)
    labelled = np.flatnonzero(users[rows.setup] & (rows.cluster > 0))[::-1]
    actions, last = np.unique(action[labelled], return_index=True)
    for number, cluster in zip(actions.tolist(), rows.cluster[labelled[last]].tolist(), strict=True):
        labels[number] = labels[number] or rows.cluster_names[cluster]
    return labels

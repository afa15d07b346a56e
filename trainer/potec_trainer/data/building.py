"""Builds a `Dataset` from logs and a catalogue, a chunk at a time, so that memory does not grow with the rows."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from potec.features.encoder import Encoded, Encoder
from potec.features.schema_inference import infer_encoder
from potec.features.text_model import TextModel
from potec.records import Action, Event, Log
from potec.store.logs import ForeignLog
from potec_trainer.data.dataset import Actions, Dataset, Indices, LoggingSetup, Provenance
from potec_trainer.data.dates import find_dates
from potec_trainer.data.disk_arrays import ArrayWriter, Documents, DocumentWriter, canonical
from potec_trainer.data.eligibilities import EligibilityWriter
from potec_trainer.data.event_links import EventLinks
from potec_trainer.data.events import read_events
from potec_trainer.data.feature_versions import FeatureVersions, History
from potec_trainer.data.histories import NO_SUBJECT, find_histories, find_people
from potec_trainer.data.sentences import add_sentences
from potec_trainer.progress import task

CHUNK_LOGS = 1024
BLOCK_SIZE = 1 << 20  # numbers of an array on disk that are handled at once
MAX_POSITION = 2**15 - 1
_WITHOUT_BASELINE = -1, math.nan
# These are the columns' numpy types. The first are fields of `Log`, which are copied as they are.
_COPIED = {"reward": "f8", "propensity": "f8", "weight": "f4", "key": "i8", "time": "f8", "cluster_propensity": "f8"}
_DERIVED = {
    "version": "i4",
    "eligibility": "i4",
    "position": "i2",
    "hash": "u8",
    "subject": "u8",
    "setup": "i4",
    "cluster": "i4",
    "baseline": "i4",
    "baseline_exploration": "f8",
}


def from_records(
    logs: Iterable[Log],
    catalogue: Iterable[Action] = (),
    catalogue_version: int = 0,
    text_model: TextModel | None = None,
    events: Iterable[Event] = (),
    min_rating: float | None = None,
) -> Dataset:
    """Without a catalogue, the actions of the logs and the events are the catalogue."""
    newest = {action.action: action for action in catalogue}
    history = ((action, 0, None) for action in newest.values())
    return build(
        logs,
        history,
        catalogue_version,
        implied=not newest,
        text_model=text_model,
        events=events,
        min_rating=min_rating,
    )


def build(
    logs: Iterable[Log],
    history: History,
    version: int,
    implied: bool,
    expected: int | None = None,
    text_model: TextModel | None = None,
    events: Iterable[Event] = (),
    min_rating: float | None = None,
) -> Dataset:
    """With `implied`, every action that is met counts as served. `expected` rows are for the progress bar."""
    versions = FeatureVersions(history, version)
    writer = _RowWriter(versions)
    likings, subjects = read_events(events, versions.index_of, min_rating)
    links = EventLinks(likings, subjects, versions.action_index) if subjects else None
    # The control group's decisions are certain, so they cannot show what another action would have earned.
    logs = (log for log in logs if log.group != "control" or log.propensity < 1)
    remaining = map(links.with_history, logs) if links else iter(logs)
    with task("Reading", expected) as advance:
        while chunk := list(islice(remaining, CHUNK_LOGS)):
            writer.extend(chunk)
            advance(len(chunk))
    column = {name: written.finish() for name, written in writer.columns.items()}
    feature_records = versions.documents.finish()
    eligibilities, logged_eligibilities = writer.eligibilities.finish(feature_records)
    provenance = Provenance(
        [LoggingSetup(*setup) for setup in writer.setups],
        column["setup"],
        column["time"],
        list(writer.cluster_names),
        column["cluster"],
        writer.contexts.finish(),
        writer.ids.finish(),
        logged_eligibilities,
        versions.validity(),
        versions.relabelled,
        versions.membership_changes(),
        column["baseline"],
        column["baseline_exploration"],
    )
    order = _renumber(versions, column["version"], eligibilities.members)
    owner = np.array(versions.owner, np.int32)[order]
    action = _take(owner, column["version"])
    action_encoder, features = _encode(feature_records, order, text_model, of_actions=True)
    dates = find_dates(feature_records, action_encoder, order)
    context_encoder, contexts = _encode(provenance.contexts, np.arange(len(action)), text_model, of_actions=False)
    labels = _with_logged_labels(versions.labels, action, provenance)
    served = len(labels) if implied else versions.served
    histories = find_histories(provenance.contexts, context_encoder, versions.action_index, links is not None)
    if links and histories:
        likings = links.without_rewards(action, histories.actions, column["subject"] != NO_SUBJECT)
    return Dataset(
        context_encoder,
        action_encoder,
        Actions(list(versions.action_index), served, labels, features, owner, version, versions.has_features(), dates),
        eligibilities,
        contexts,
        action,
        column["version"],
        column["eligibility"],
        column["reward"],
        column["propensity"],
        column["weight"],
        column["position"],
        column["hash"],
        column["key"],
        column["cluster_propensity"],
        provenance,
        histories,
        find_people(histories, column["hash"], column["subject"]),
        likings if links else None,
    )


class _RowWriter:
    def __init__(self, versions: FeatureVersions) -> None:
        self._versions = versions
        self.columns = {name: ArrayWriter(dtype) for name, dtype in (_COPIED | _DERIVED).items()}
        self.contexts = DocumentWriter()
        self.ids = DocumentWriter()
        self.eligibilities = EligibilityWriter(versions)
        self.setups: dict[tuple[Any, ...], int] = {}
        self.cluster_names: dict[str | None, int] = {None: 0}

    def extend(self, logs: list[Log]) -> None:
        contexts = [canonical(log.context) for log in logs]
        self.contexts.extend(contexts)
        self.ids.extend([orjson.dumps((log.decision_id, log.slate_id)) for log in logs])
        for name in _COPIED:
            self.columns[name].extend(list(map(attrgetter(name), logs)))  # numpy reads None as NaN.
        eligibilities, versions = zip(*map(self._eligibility_and_feature_version, logs), strict=True)
        self.columns["eligibility"].extend(eligibilities)
        self.columns["version"].extend(versions)
        self.columns["position"].extend(np.minimum([log.position or 0 for log in logs], MAX_POSITION))
        self.columns["hash"].extend(np.frombuffer(b"".join(map(_digest, contexts)), ">u8"))
        subjects = [_digest(log.subject.encode()) if log.subject else NO_SUBJECT.to_bytes(8) for log in logs]
        self.columns["subject"].extend(np.frombuffer(b"".join(subjects), ">u8"))
        self.columns["setup"].extend(_factorise(map(attrgetter(*LoggingSetup._fields), logs), self.setups))
        self.columns["cluster"].extend(_factorise(map(attrgetter("cluster"), logs), self.cluster_names))
        baselines, explorations = zip(*map(self._baseline_and_exploration, logs), strict=True)
        self.columns["baseline"].extend(baselines)
        self.columns["baseline_exploration"].extend(explorations)

    def _baseline_and_exploration(self, log: Log) -> tuple[int, float]:
        """A model's decision can name a baseline too, which had no part in it."""
        if log.baseline is None:
            return _WITHOUT_BASELINE
        model, exploration = log.model, log.exploration
        if isinstance(log, ForeignLog) and log.origin:
            model, exploration = log.origin.get("model"), log.origin.get("exploration")
        if model is not None or exploration is None:
            return _WITHOUT_BASELINE
        return self._versions.action_index.get(log.baseline, -1), exploration

    def _eligibility_and_feature_version(self, log: Log) -> tuple[int, int]:
        if log.eligibility is None:
            return -1, self._versions.at(log.action, log.catalogue_version)
        eligibility, inline = self.eligibilities.add(log.eligibility, log.catalogue_version)
        if log.action in inline:
            return eligibility, inline[log.action]
        return eligibility, self._versions.at(log.action, log.catalogue_version)


def _digest(text: bytes) -> bytes:
    return hashlib.blake2b(text, digest_size=8).digest()


def _factorise(values: Iterable[Any], indices: dict[Any, int]) -> list[int]:
    """Each value's index. A new value is given the next one."""
    return [indices.setdefault(value, len(indices)) for value in values]


def _blocks(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    return (array[start : start + BLOCK_SIZE] for start in range(0, len(array), BLOCK_SIZE))


def _take(table: NDArray[np.int32], indices: NDArray[np.int32]) -> NDArray[np.int32]:
    """`table[indices]`, on disk."""
    result = ArrayWriter(np.int32)
    for block in _blocks(indices):
        result.extend(table[block])
    return result.finish()


def _renumber(versions: FeatureVersions, *references: NDArray[np.int32]) -> Indices:
    """Drops the feature versions that nothing needs, rewrites the references, and returns the old indices in order."""
    blocks = [block for array in references for block in _blocks(array)]
    used = np.zeros(len(versions.owner), bool)
    for block in blocks:
        used[block] = True
    order = versions.final_order(used)
    new_index = np.zeros(len(used), np.int32)
    new_index[order] = np.arange(len(order))
    for block in blocks:
        block[:] = new_index[block]
    return order


def _encode(
    documents: Documents, indices: Indices, text_model: TextModel | None, of_actions: bool
) -> tuple[Encoder, Encoded]:
    """Infers an encoder from a sample of those documents, and encodes all of them."""
    values, offsets, tokens, weights = map(ArrayWriter, (np.float32, np.int64, np.int32, np.float32))
    offsets.extend([0])
    with task("Encoding actions" if of_actions else "Encoding contexts", len(indices)) as advance:
        encoder = infer_encoder(documents.sample(indices), of_actions)
        if text_model is not None:
            encoder = add_sentences(encoder, documents, indices, text_model, of_actions)
        for chunk in documents.chunks(indices):
            part = encoder.encode_all(chunk)
            values.extend(part.values)
            offsets.extend(part.offsets[1:] + tokens.length)
            tokens.extend(part.tokens)
            weights.extend(part.weights)
            advance(len(chunk))
    matrix = values.finish().reshape(-1, encoder.width)
    return encoder, Encoded(matrix, offsets.finish(), tokens.finish(), weights.finish())


def _with_logged_labels(labels: list[str | None], action: NDArray[np.int32], logged: Provenance) -> list[str | None]:
    """An action that has no label in the catalogue takes the last one that was logged for it."""
    newest_first = logged.labelled_rows()[::-1]
    actions, newest = np.unique(action[newest_first], return_index=True)
    for index, cluster in zip(actions.tolist(), logged.cluster[newest_first[newest]].tolist(), strict=True):
        labels[index] = labels[index] or logged.cluster_names[cluster]
    return labels

"""Encodes logs and a catalogue."""

import hashlib
from collections.abc import Iterable

import numpy as np
import orjson

from potec.features.encoder import describe
from potec.features.survey import survey
from potec.records import Action, Json, Log
from potec_trainer.data.dataset import Actions, Dataset, Offers


def context_group(context: Json) -> int:
    return int.from_bytes(hashlib.blake2b(orjson.dumps(context, option=orjson.OPT_SORT_KEYS), digest_size=8).digest())


def from_records(logs: Iterable[Log], catalogue: Iterable[Action] = (), catalogue_version: int = 0) -> Dataset:
    """Without a catalogue, the logged actions are the catalogue."""
    rows = list(logs)
    known = {action.action: action for action in catalogue}
    served = len(known)
    for row in rows:
        known.setdefault(row.action, Action(row.action))
    index = {name: place for place, name in enumerate(known)}
    context_encoder = survey(row.context for row in rows)
    action_encoder = survey(map(describe, known.values()))
    action = np.array([index[row.action] for row in rows], np.int32)
    features = action_encoder.encode_all(map(describe, known.values()))
    labels = [entry.cluster for entry in known.values()]
    owner = np.arange(len(known), dtype=np.int32)
    return Dataset(
        context_encoder,
        action_encoder,
        Actions(list(known), served or len(known), labels, features, owner, catalogue_version),
        Offers(np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0, bool)),
        context_encoder.encode_all(row.context for row in rows),
        action,
        action,
        np.full(len(rows), -1, np.int32),
        np.array([row.reward for row in rows], np.float64),
        np.array([row.propensity for row in rows], np.float64),
        np.array([row.weight for row in rows], np.float32),
        np.array([row.position or 0 for row in rows], np.int16),
        np.array([context_group(row.context) for row in rows], np.uint64),
        np.array([row.key for row in rows], np.int64),
        np.array([row.cluster_propensity or np.nan for row in rows], np.float64),
    )

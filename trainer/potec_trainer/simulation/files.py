"""A world's catalogue and logs as the JSON Lines that `potec import` reads."""

import json
from collections.abc import Iterable
from pathlib import Path

from potec.records import Action, Json, Log


def write_lines(path: Path, records: Iterable[Json]) -> Path:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)
    return path


def action_record(action: Action) -> Json:
    fields = {"action": action.action, "features": action.features, "cluster": action.cluster}
    return {name: value for name, value in fields.items() if value}


def log_record(log: Log) -> Json:
    record = {"context": log.context, "action": log.action, "reward": log.reward, "propensity": log.propensity}
    if log.cluster is not None:
        record |= {"cluster": log.cluster, "cluster_propensity": log.cluster_propensity}
    return record

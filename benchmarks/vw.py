"""Vowpal Wabbit, the reference for deciding and for training."""

import tempfile
import time
from collections.abc import Iterable

import vowpalwabbit

from potec.features.values import flatten
from potec.records import Json

MODEL = "-q ua -b 24 --quiet"  # every feature of the context crossed with every feature of the action


def features(record: Json) -> str:
    words = (
        f"{key}:{value}" if type(value) in (int, float) else f"{key}={value}".replace(" ", "_").replace(":", "_")
        for key, value in flatten(record).items()
    )
    return " ".join(words)


def action_lines(catalogue: Iterable[Json]) -> dict[str, str]:
    return {a["action"]: f"|a {features({'id': str(a['action'])} | a.get('features', {}))}" for a in catalogue}


def context_line(context: Json) -> str:
    return f"shared |u {features(context)}"


def examples(logs: Iterable[Json], actions: dict[str, str]) -> list[list[str]]:
    """Each lists its logged action alone. That is all that the update reads, and the cheapest that a pass can be."""
    return [
        [context_line(log["context"]), f"0:{-log['reward']}:{log['propensity']} {actions[log['action']]}"]
        for log in logs
    ]


def pass_from_python(rows: list[list[str]]) -> float:
    started = time.perf_counter()
    learner = vowpalwabbit.Workspace(f"--cb_adf --cb_type dm {MODEL}")
    for row in rows:
        learner.learn(row)
    learner.finish()
    return time.perf_counter() - started


def pass_over_a_file(rows: list[list[str]]) -> float:
    with tempfile.NamedTemporaryFile("w") as file:
        file.writelines("\n".join(row) + "\n\n" for row in rows)
        file.flush()
        started = time.perf_counter()
        vowpalwabbit.Workspace(f"--cb_adf --cb_type dm {MODEL} -d {file.name}").finish()
        return time.perf_counter() - started

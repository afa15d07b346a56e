"""A problem's folder: the files that a learner may read, and the truth on which its choices are scored."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from potec.records import Action, Event, Json, Log
from potec.store.events import as_record
from potec_trainer.simulation.files import action_record, log_record, write_lines
from potec_trainer.simulation.world import GroundTruth


@dataclass(frozen=True)
class Problem:
    catalogue: list[Action]
    logs: list[Log]
    truth: GroundTruth
    test_time: float | None = None  # of the test contexts, in seconds since 1970
    excludes_history: bool = False  # whether each request forbids the actions in its context's history
    events: list[Event] = field(default_factory=list)


def write_problem(problem: Problem, folder: Path) -> None:
    def request(context: Json, time: float | None) -> Json:
        fields: Json = {"context": context}
        if problem.excludes_history:
            fields["exclude"] = context["history"]
        if time is not None:
            fields["time"] = iso_time(time)
        return fields

    truth = problem.truth
    folder.mkdir(parents=True, exist_ok=True)
    write_lines(folder / "actions.jsonl", map(action_record, problem.catalogue))
    if problem.logs:
        write_lines(folder / "logs.jsonl", (request(log.context, log.time) | log_record(log) for log in problem.logs))
    if problem.events:
        write_lines(folder / "events.jsonl", map(as_record, problem.events))
    write_lines(folder / "contexts.jsonl", (request(context, problem.test_time) for context in truth.contexts))
    # The truth is written last, since it marks the folder as complete.
    np.savez(
        folder / "truth.npz",
        actions=[action.action for action in problem.catalogue],
        expected_reward=truth.expected_rewards.astype(np.float32),
        logging_value=truth.logging_value,
    )


def iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def read_lines(path: Path) -> list[Json]:
    """A problem without logs, or without events, has no file of them."""
    if not path.exists():
        return []
    with path.open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


class Score(NamedTuple):
    value: float
    gain: float


def score(folder: Path, chosen: list[str], partial: bool = False) -> Score:
    """Of taking `chosen[i]` in test context i. With `partial`, only the first contexts need a choice."""
    stored = np.load(folder / "truth.npz")
    expected_rewards = stored["expected_reward"][: len(chosen) if partial else None]
    if len(chosen) != len(expected_rewards):
        raise ValueError(f"{len(chosen)} choices for {len(expected_rewards)} contexts")
    truth = GroundTruth([], expected_rewards, float(stored["logging_value"]))
    index_of = {action: index for index, action in enumerate(stored["actions"].tolist())}
    value = truth.value(np.array([index_of[action] for action in chosen]))
    return Score(value, truth.gain(value))

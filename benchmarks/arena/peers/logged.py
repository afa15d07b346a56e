"""What every peer learns from: the same files that the product reads."""

from pathlib import Path

import numpy as np

from benchmarks.arena.files import read_lines


class LoggedData:
    """An action is known by its index in the catalogue. `action`, `reward` and `propensity` have an entry a log."""

    def __init__(self, folder: Path) -> None:
        self.catalogue = read_lines(folder / "actions.jsonl")
        self.ids = np.array([action["action"] for action in self.catalogue])
        self.index_of = {action: index for index, action in enumerate(self.ids.tolist())}

        self.logs = read_lines(folder / "logs.jsonl")
        self.logged_contexts = [log["context"] for log in self.logs]
        self.action = np.array([self.index_of[log["action"]] for log in self.logs])
        self.reward = np.array([log["reward"] for log in self.logs])
        self.propensity = np.array([log["propensity"] for log in self.logs])

        self.events = read_lines(folder / "events.jsonl")

        self.requests = read_lines(folder / "contexts.jsonl")
        self.test_contexts = [request["context"] for request in self.requests]

    def best_actions(self, scores: np.ndarray) -> list[str]:
        """The id of the highest score in each row of `scores` [contexts, actions]."""
        return self.ids[scores.argmax(axis=1)].tolist()

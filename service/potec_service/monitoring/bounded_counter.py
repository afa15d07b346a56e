"""A counter whose labels come from requests, and whose series are bounded in number across all workers."""

from contextlib import suppress
from pathlib import Path

import orjson
from prometheus_client import Counter

from potec_service.monitoring import metrics_folder
from potec_service.scratch import is_private

MAX_SERIES = 50
MAX_LABEL_LENGTH = 64
OTHER = "(other)"


class BoundedCounter:
    """Workers append the labels that they want to one file. Its first `MAX_SERIES` different lines get a series."""

    def __init__(self, counter: Counter, path: Path, fixed_labels: int = 0) -> None:
        """Beyond the limit, labels become `OTHER`, but for the first `fixed_labels`, which have few values anyway."""
        self._counter = counter
        self._path = path
        self._fixed_labels = fixed_labels
        self._admitted: set[bytes] = set()
        self._series: dict[tuple[str, ...], Counter] = {}

    def count(self, *names: str) -> None:
        # A full disk may refuse a new series. That must not fail a request whose decision is stored.
        with suppress(OSError):
            labels = tuple(map(_label, names))
            if labels not in self._series and not self._admit(orjson.dumps(labels)):
                labels = labels[: self._fixed_labels] + (OTHER,) * (len(labels) - self._fixed_labels)
            if labels not in self._series:
                self._series[labels] = self._counter.labels(*labels)
                metrics_folder.reserve_space()
            self._series[labels].inc()

    def _admit(self, line: bytes) -> bool:
        if line in self._admitted or len(self._admitted) >= MAX_SERIES:
            return line in self._admitted
        lines = [line]  # Without the folder, this worker keeps to the limit by itself.
        if is_private(self._path.parent):
            with suppress(OSError):
                with self._path.open("ab") as file:
                    file.write(line + b"\n")
                lines = self._path.read_bytes().splitlines()
        for each in lines:
            if len(self._admitted) < MAX_SERIES:
                self._admitted.add(each)
        return line in self._admitted


def _label(name: str) -> str:
    short = name[:MAX_LABEL_LENGTH]
    if short.isprintable():
        return short
    return "".join(each if each.isprintable() else "\ufffd" for each in short)

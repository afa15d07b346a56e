"""Finds and reads the public data, which does not come with potec. docs/quality.md gives its sources and formats."""

import json
import lzma
import os
import sys
from pathlib import Path
from typing import NamedTuple

from potec.records import Action, Json

DATA = Path(os.environ.get("ARENA_DATA", "arena-data"))


class Example(NamedTuple):
    context: Json
    label: str  # the one right class


class People(NamedTuple):
    catalogue: list[Action]
    baskets: list[list[list[int]]]  # each person's baskets in order of time, as indices into the catalogue
    profiles: list[Json]  # what else is known of each person


def data_file(name: str) -> Path:
    path = DATA / name
    if not path.exists():
        sys.exit(f'{path} is missing. Prepare it as "Data" in docs/quality.md says, or set ARENA_DATA to its folder.')
    return path


def read_examples(path: Path) -> list[Example]:
    with lzma.open(path, "rt", encoding="utf-8") as lines:
        return [Example(**json.loads(line)) for line in lines]


def read_people(path: Path) -> People:
    with lzma.open(path, "rt", encoding="utf-8") as file:
        stored = json.load(file)
    catalogue = [Action(**action) for action in stored["actions"]]
    profiles = stored.get("profiles") or [{} for _ in stored["baskets"]]
    return People(catalogue, stored["baskets"], profiles)

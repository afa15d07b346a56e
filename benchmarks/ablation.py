"""What each step of the default method adds: `python -m benchmarks.ablation [SEED...]` prints a Markdown table.

A step is taken out by replacing it in the method's module, and only on the problems where it acted.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from benchmarks import worlds
from potec.records import Json, Log
from potec_trainer.methods import default
from potec_trainer.nn.layers import Affine
from potec_trainer.policies import first_stage
from potec_trainer.reward_models import training_set
from potec_trainer.reward_models.g import fit_validated_g
from potec_trainer.reward_models.model import ClusterEffect
from potec_trainer.reward_models.pairs import NO_PARTNER


class Step(NamedTuple):
    removed: Callable[[], AbstractContextManager[object]]
    acted: Callable[[Json, list[Log]], bool]  # is given the whole method's notes on its steps, and the logs


def problems(seed: int) -> Iterator[tuple[str, worlds.SmallWorld, list[Log]]]:
    for name, world, rows in (
        ("paper, no clusters", worlds.paper(seed), 10_000),
        ("money", worlds.money(seed), 20_000),
        ("visitors", worlds.visitors(seed), 60_000),
        ("unshown", worlds.unshown(seed), 8000),
        ("questions", worlds.questions(seed), 6000),
        ("searches", worlds.searches(seed), 20_000),
        ("triage", worlds.triage(seed), 10_000),
    ):
        yield name, world, world.logs(rows)
    world = worlds.slates(seed)
    yield "slates", world, worlds.slate_logs(world, 4000)


def no_cluster_effect(*arguments: object) -> ClusterEffect:
    g = fit_validated_g(*arguments)
    return ClusterEffect(g.clusters, Affine(g.net.inner, torch.zeros_like(g.net.weight)))


def no_step(*arguments: object) -> first_stage.Correction:
    correction = first_stage.follow_potec_gradient(*arguments)
    return replace(correction, weight=0 * correction.weight)


def without(name: str, stand_in: object = lambda *_: None) -> Callable[[], AbstractContextManager[object]]:
    return lambda: patch.object(default, name, stand_in)


STEPS: dict[str, Step] = {
    "retrieval": Step(without("fit_blend"), lambda steps, _: steps["retrieval"]),
    "clusterwise regression": Step(without("clusterwise_regression"), lambda steps, _: steps["regrouped"]),
    "pairs": Step(
        without("partners", lambda data, *_: np.full(len(data), NO_PARTNER)),
        lambda steps, _: steps["paired_rows"] > 0,
    ),
    "g": Step(without("fit_validated_g", no_cluster_effect), lambda steps, _: steps["cluster_effect"]),
    "cluster weights": Step(
        lambda: patch.object(training_set, "cluster_weights", lambda _, rows, *__: np.ones(len(rows))),
        lambda _, logs: logs[0].cluster_propensity is not None,
    ),
    "positions": Step(nullcontext, lambda _, logs: logs[0].position is not None),
    "gradient step": Step(without("follow_potec_gradient", no_step), lambda steps, _: steps["gradient_step"] > 0),
}


def gain(world: worlds.SmallWorld, logs: list[Log], seed: int) -> tuple[float, Json]:
    model, notes = world.train(logs, seed)
    state = world.rng.bit_generator.state  # every variant is scored on the same contexts
    result = world.gain(model)
    world.rng.bit_generator.state = state
    return result, notes["steps"]


def main() -> None:
    results: dict[str, list[list[float]]] = {}
    for seed in map(int, sys.argv[1:] or ["0"]):
        for name, world, logs in problems(seed):
            full_gain, steps = gain(world, logs, seed)
            row = [full_gain]
            for step, (removed, acted) in STEPS.items():
                given_logs = [replace(log, position=None) for log in logs] if step == "positions" else logs
                with removed():
                    row.append(gain(world, given_logs, seed)[0] - full_gain if acted(steps, logs) else np.nan)
            results.setdefault(name, []).append(row)
            print(name, seed, np.round(row, 3).tolist(), file=sys.stderr)
    print("| Problem | Gain |", " | ".join(f"Without {step}" for step in STEPS), "|")
    print("|---" * (len(STEPS) + 2) + "|")
    for name, rows in results.items():
        full_gain, *changes = np.array(rows).T
        cells = ["" if np.isnan(change).all() else f"{np.nan_to_num(change).mean():+.3f}" for change in changes]
        print(f"| {name} | {full_gain.mean():.3f} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()

"""What the propensities earn where the logging policy knew more: `python -m benchmarks.confounding SEED...`

The problem is the arena's `campaign`, with 3,000 actions, but its rows have no `cluster_propensity`.
"""

import sys
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.ablation import gain, no_step
from benchmarks.arena.worlds.campaign import Campaign
from benchmarks.worlds import SmallWorld
from potec_trainer.methods import default

ROWS = 100_000
UNWEIGHTED = {"deconfounded": lambda training, *_: training}
NO_GRADIENT = {"follow_potec_gradient": no_step}
VARIANTS = {
    "Regression alone": UNWEIGHTED | NO_GRADIENT,
    "With the gradient step": UNWEIGHTED,
    "With weighted regression": NO_GRADIENT,
    "With both, the default": {},
}


def main() -> None:
    gains: dict[str, list[float]] = {name: [] for name in VARIANTS}
    for seed in map(int, sys.argv[1:] or ["0"]):
        campaign = Campaign(seed)
        world = SmallWorld(campaign.rng, campaign.catalogue, campaign.draw, campaign.draw_rewards)
        logs = [replace(log, cluster_propensity=None) for log in world.logs(ROWS)]
        for name, stand_ins in VARIANTS.items():
            with ExitStack() as patches:
                for step, stand_in in stand_ins.items():
                    patches.enter_context(patch.object(default, step, stand_in))
                gains[name].append(gain(world, logs, seed)[0])
    for name, values in gains.items():
        print(f"| {name} | {np.mean(values):.3f} |")


if __name__ == "__main__":
    main()

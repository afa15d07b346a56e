from dataclasses import astuple, replace

import numpy as np
import pytest

from potec_trainer.evaluation.calibration import draw_same_cluster_rows
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.offcem import offcem
from potec_trainer.evaluation.stated_estimate import RewardScale, estimate_logging_policy, estimate_policy

CONTEXTS, CLUSTERS, SIZE = 40, 8, 250
CLUSTER = np.arange(CLUSTERS * SIZE) // SIZE


class World:
    """The policy takes the action with the best f, which is the truth plus `error` times noise."""

    def __init__(self, seed, error, rows=4000):
        self.rng = rng = np.random.default_rng(seed)
        self.q = 5 + rng.normal(size=(CONTEXTS, CLUSTERS))[:, CLUSTER] + 0.5 * rng.normal(size=(CONTEXTS, len(CLUSTER)))
        self.f = self.q + error * rng.normal(size=self.q.shape)
        self.x = rng.integers(CONTEXTS, size=rows)
        self.chosen = self.f.argmax(1)
        self.truth = self.q[np.arange(CONTEXTS), self.chosen].mean()

    def log(self, action=None, propensity=1 / (CLUSTERS * SIZE), cluster_propensity=1 / CLUSTERS):
        """By default, of a uniform logging policy."""
        x, ones = self.x, np.ones(len(self.x))
        action = self.rng.integers(len(CLUSTER), size=len(x)) if action is None else action
        self.rows = Observations(
            self.rng.normal(self.q[x, action]),
            propensity * ones,
            cluster_propensity * ones,
            ones * (action == self.chosen[x]),
            ones * (CLUSTER[action] == CLUSTER[self.chosen[x]]),
            self.f[x, action],
            self.f[x, self.chosen[x]],
            ones,
            np.arange(len(x)),
        )
        other = action[draw_same_cluster_rows(CLUSTER[action], self.rows.propensity, self.rng)]
        self.contrast = self.f[x, action] - self.f[x, other]
        return self

    def estimate(self):
        return estimate_policy(self.rows, self.contrast, RewardScale.of(self.rows.reward))

    def covered(self, interval):
        return interval.low <= self.truth <= interval.high


@pytest.mark.parametrize(("error", "widest"), [(0, 0.3), (0.5, 0.4), (2, 1.1)])
def test_the_interval_covers_the_truth_however_much_of_h_is_noise(error, widest):
    worlds = [World(seed, error).log() for seed in range(30)]
    intervals = [world.estimate().interval() for world in worlds]
    assert sum(map(World.covered, worlds, intervals)) >= 27
    assert np.median([(high - low) / value for value, low, high in map(astuple, intervals)]) < widest


def test_a_policy_that_maximises_a_noisy_h_fools_offcem_but_not_the_stated_estimate():
    world = World(0, error=1).log()
    assert offcem(world.rows).low > world.truth + 1.5
    assert world.estimate().value == pytest.approx(world.truth, abs=0.5)


def test_where_the_logging_policy_often_agrees_the_actions_own_rewards_decide():
    world = World(0, error=2)
    agrees = world.rng.random(len(world.x)) < 0.3
    action = np.where(agrees, world.chosen[world.x], world.rng.integers(len(CLUSTER), size=len(agrees)))
    same, near = action == world.chosen[world.x], CLUSTER[action] == CLUSTER[world.chosen[world.x]]
    estimate = world.log(action, 0.3 * same + 0.7 / len(CLUSTER), 0.3 * near + 0.7 / CLUSTERS).estimate()
    assert estimate.support.action > 0.9
    assert world.covered(interval := estimate.interval()) and interval.high - interval.low < 0.7


def test_a_logging_policy_that_never_explored_leaves_the_interval_wide():
    world = World(0, error=2)
    estimate = world.log(np.zeros(len(world.x), int), 1, 1).estimate()
    assert estimate.support.none > 0.6
    assert world.covered(estimate.interval())


def test_rows_without_one_click_do_not_prove_a_value_of_zero():
    world = World(0, error=0).log()
    nothing = np.zeros(len(world.rows))
    rows = replace(world.rows, reward=nothing, predicted=nothing, direct=nothing)
    scale = RewardScale.of(1.0 * (np.arange(10_000) < 3))
    value, low, high = astuple(estimate_policy(rows, nothing, scale).interval())
    assert value == low == 0 and 2 / 500 < high < 0.02


def test_copies_of_a_row_are_not_more_evidence():
    world = World(0, error=0).log()
    scale, copies = RewardScale.of(world.rows.reward), np.repeat(np.arange(len(world.rows)), 10)
    once, often = (estimate_logging_policy(rows, scale).interval() for rows in (world.rows, world.rows.take(copies)))
    assert often.high - often.low == pytest.approx(once.high - once.low, rel=0.05)


def test_pairing_cancels_the_luck_that_two_policies_share():
    rows = World(0, error=0).log().rows
    scale = RewardScale.of(rows.reward)
    one, other = (
        estimate_logging_policy(rows, scale),
        estimate_logging_policy(replace(rows, reward=rows.reward - 0.01), scale),
    )
    assert one.interval().low < other.value
    assert one.minus(other).low > 0

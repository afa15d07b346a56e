from dataclasses import astuple, replace

import numpy as np
import pytest

from potec_trainer.evaluation.estimators.names import ESTIMATORS
from potec_trainer.evaluation.estimators.observations import Observations

# The action weights are 2, 0.5 and 0; the cluster weights 1.5, 0.5 and 1; the residuals 0.5, -0.2 and 1.
THREE_ROWS = Observations(
    reward=np.array([1.0, 0.0, 2.0]),
    propensity=np.array([0.25, 0.2, 0.1]),
    cluster_propensity=np.array([0.5, 0.4, 0.5]),
    target=np.array([0.5, 0.1, 0.0]),
    cluster_target=np.array([0.75, 0.2, 0.5]),
    predicted=np.array([0.5, 0.2, 1.0]),
    direct=np.array([0.6, 0.3, 0.9]),
    weight=np.ones(3),
    unit=np.arange(3),
)


def observed(logging, target, f, together, action, reward, weight=None):
    """From arrays of rows by actions. `together` marks the actions in the cluster of each row's own."""
    rows = np.arange(len(action))
    return Observations(
        reward,
        logging[rows, action],
        (logging * together).sum(1),
        target[rows, action],
        (target * together).sum(1),
        f[rows, action],
        (target * f).sum(1),
        np.ones(len(rows)) if weight is None else weight,
        rows,
    )


def softmax(scores):
    return np.exp(scores) / np.exp(scores).sum(1, keepdims=True)


@pytest.fixture(scope="module")
def waves():
    rows = np.arange(300)
    grid = rows[:, None] * 0.37 + np.arange(6) * 1.3
    action, reward = rows * 7 // 3 % 6, (rows * 5 % 11 < 4).astype(float)
    together = np.arange(6) // 2 == action[:, None] // 2
    logging, target = softmax(np.sin(grid)), softmax(2 * np.cos(1.7 * grid))
    return observed(logging, target, 0.5 + 0.4 * np.sin(2.3 * grid), together, action, reward)


@pytest.mark.parametrize(
    ("name", "by_hand"),
    [
        ("direct_method", (0.6 + 0.3 + 0.9) / 3),
        ("ips", 2 / 3),
        ("snips", 2 / 2.5),
        ("doubly_robust", (1.8 + 1 - 0.1) / 3),
        ("mips", (1.5 + 2) / 3),
        ("offcem", (1.8 + 0.75 - 0.1 + 1) / 3),
    ],
)
def test_three_rows_give_what_was_worked_out_by_hand(name, by_hand):
    assert ESTIMATORS[name](THREE_ROWS).value == pytest.approx(by_hand)


@pytest.mark.parametrize(
    ("name", "recorded"),
    [
        ("direct_method", 0.49814393097763154),
        ("ips", 0.7720971247146368),
        ("snips", 0.5100956134006153),
        ("doubly_robust", 0.5286050865364416),
        ("mips", 0.5297410647554845),  # its IPS, with the clusters as its actions
    ],
)
def test_the_figures_are_those_of_obp_0_4_1(waves, name, recorded):
    assert ESTIMATORS[name](waves).value == pytest.approx(recorded, rel=1e-12)


def test_the_interval_of_ips_is_that_of_vw_estimators_0_2_2(waves):
    value, low, high = astuple(ESTIMATORS["ips"](waves))
    student_to_normal = 1.959964 / 1.967930
    assert value - (value - low) * student_to_normal == pytest.approx(0.5767770430979193, rel=1e-6)
    assert value + (high - value) * student_to_normal == pytest.approx(0.967417206331354, rel=1e-6)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_repeating_a_row_within_its_unit_is_weighting_it_and_adds_no_certainty(waves, name):
    times = np.arange(300) % 3 + 1
    repeated, weighted = waves.take(np.repeat(np.arange(300), times)), replace(waves, weight=1.0 * times)
    assert astuple(ESTIMATORS[name](repeated)) == pytest.approx(astuple(ESTIMATORS[name](weighted)))


def test_rewards_far_from_zero_keep_their_margin(waves):
    near, far = (ESTIMATORS["snips"](replace(waves, reward=waves.reward + level)) for level in (0, 1e9))
    assert far.high - far.value == pytest.approx(near.high - near.value, rel=1e-4)


def test_with_no_matching_row_snips_cannot_tell():
    assert ESTIMATORS["snips"](replace(THREE_ROWS, target=np.zeros(3))) is None


def test_offcem_is_unbiased_with_clusters_that_depend_on_the_context():
    rng = np.random.default_rng(0)
    cluster, q = rng.integers(3, size=(5, 8)), rng.normal(size=(5, 8))
    logging, target = softmax(rng.normal(size=(5, 8))), softmax(3 * rng.normal(size=(5, 8)))
    f = q + np.take_along_axis(rng.normal(2, 1, size=(5, 3)), cluster, 1)
    x, action = np.divmod(np.arange(40), 8)
    together = cluster[x] == cluster[x, action, None]
    every_outcome = observed(logging[x], target[x], f[x], together, action, q[x, action], logging[x, action])
    truth = (target * q).sum(1).mean()
    assert ESTIMATORS["offcem"](every_outcome).value == pytest.approx(truth)
    assert abs(ESTIMATORS["direct_method"](every_outcome).value - truth) > 0.1

import numpy as np
import pytest

from benchmarks.trials import REWARDS, trial
from potec.promotion.sequential import Tally, difference


def outcomes(kind, level, runs, requests):
    rng = np.random.default_rng(0)
    return [trial(REWARDS[kind], level, rng, requests, requests // 25)[0] for _ in range(runs)]


def clicks(challenger, chance, requests, rate):
    return Tally(challenger, chance, requests, rate * requests, rate * requests, 0, 1)


@pytest.mark.parametrize("level", [0.9, 1.0])
@pytest.mark.parametrize("kind", REWARDS)
def test_a_model_that_is_no_better_is_promoted_in_under_5_percent_of_trials(kind, level):
    assert outcomes(kind, level, 100, 10_000).count("promoted") < 5


def test_a_much_better_model_wins_and_a_much_worse_one_loses():
    assert set(outcomes("clicks, 3%", 2, 20, 20_000)) == {"promoted"}
    assert set(outcomes("clicks, 3%", 0.3, 20, 20_000)) == {"rejected"}


def test_widening_a_trial_just_as_all_rewards_rise_favours_neither_model():
    quiet = [clicks(True, 0.2, 20_000, 0.01), clicks(False, 0.8, 80_000, 0.01)]
    busy = [clicks(True, 0.5, 50_000, 0.3), clicks(False, 0.5, 50_000, 0.3)]
    assert difference(quiet + busy).value == pytest.approx(0)


@pytest.mark.parametrize(
    "tallies",
    [
        [],
        [clicks(True, 0.2, 10, 1), clicks(False, 0.8, 5000, 0)],
        [Tally(True, 0.2, 100, -10, 1, -0.1, -0.1), Tally(False, 0.8, 5000, -500, 50, -0.1, -0.1)],
    ],
)
def test_a_handful_of_requests_or_rewards_that_are_all_equal_decide_nothing(tallies):
    assert difference(tallies)[1:3] == (-np.inf, np.inf)

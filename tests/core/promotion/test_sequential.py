import numpy as np
import pytest

from benchmarks import lift
from benchmarks.trials import trial
from benchmarks.visits import REWARDS, RunningMoments, Visits, visits
from potec.promotion.sequential import comparison, difference


def outcomes(kind, ratio, runs, requests, people="alike"):
    rng = np.random.default_rng(0)
    return [trial(REWARDS[kind], ratio, rng, people, requests=requests, reviews=15)[0] for _ in range(runs)]


def moments(*phases):
    """Each phase has the treatment's share, and for each arm the rewards of each of its units."""
    rows = [
        (phase, treated, reward, (phase, treated, number))
        for phase, (_, *arms) in enumerate(phases)
        for treated, units in enumerate(arms)
        for number, rewards in enumerate(units)
        for reward in rewards
    ]
    phase, treated, reward, unit = map(np.array, zip(*rows, strict=True))
    running = RunningMoments(Visits(np.unique(unit, axis=0, return_inverse=True)[1].ravel(), *[None] * 4))
    for index, (share, *_) in enumerate(phases):
        part = slice(*phase.searchsorted([index, index + 1]))
        running.add(part, treated[part], share, reward[part].astype(float), None)
    return running.moments()


def clicks(units, rate, reward=1):
    return [[reward * (unit < rate * units)] for unit in range(units)]


@pytest.mark.parametrize("people", ["varied", "heavy users"])
@pytest.mark.parametrize("kind", ["clicks, 3%", "money, 5% buy"])
def test_trials_of_equal_models_seldom_end(kind, people):
    assert outcomes(kind, 1.0, 60, 5000, people).count("undecided") >= 57


def test_a_much_better_model_wins_and_a_much_worse_one_loses():
    assert set(outcomes("clicks, 3%", 2, 10, 20_000)) == {"promoted"}
    assert set(outcomes("clicks, 3%", 0.3, 10, 20_000)) == {"rejected"}


def test_the_lift_holds_at_every_reading_with_heavy_users_and_money_only_because_it_knows_the_subjects():
    def runs_held(case):
        rng = np.random.default_rng(0)
        return sum(lift.run(case, rng, requests=40_000, readings=12)[0] for _ in range(40))

    case = lift.Case("money, 50% buy", "heavy users")
    assert runs_held(case) >= 38
    assert runs_held(case._replace(ignores_subjects=True)) < 38


def test_widening_a_trial_just_as_all_rewards_rise_favours_neither_model():
    quiet, busy = (0.2, clicks(800, 0.01), clicks(200, 0.01)), (0.5, clicks(500, 0.3), clicks(500, 0.3))
    assert difference(moments(quiet, busy)).value == pytest.approx(0)


def test_a_good_covariate_narrows_the_interval_and_a_useless_one_does_not_widen_it():
    rng = np.random.default_rng(0)
    seen = visits(rng, 20_000, "varied")
    treated = seen.lot < 0.5
    reward = rng.normal(seen.level + 0.1 * treated, 0.2)

    def found(covariate):
        running = RunningMoments(seen)
        running.add(slice(None), treated, 0.5, reward, covariate)
        return difference(running.moments())

    plain, adjusted = found(None), found(seen.level)
    assert adjusted.standard_error < plain.standard_error / 3
    assert adjusted.low < 0.1 < adjusted.high
    assert found(rng.normal(0, 50, len(reward))).standard_error <= 1.001 * plain.standard_error


def test_a_crawler_that_makes_most_of_an_arms_requests_decides_nothing():
    found = difference(moments((0.5, clicks(1000, 0.3), [*clicks(1000, 0.3), [0] * 30_000])))
    assert found.value < -0.28 and found.high > 0


def test_smaller_costs_are_a_positive_lift():
    found = comparison(moments((0.5, clicks(5000, 0.5, -1), clicks(5000, 0.4, -1)))).lift
    assert 0.1 < found.low < found.value == pytest.approx(0.2) and found.value < found.high < 0.3


@pytest.mark.parametrize(
    ("control", "treatment"),
    [
        (clicks(5000, 0), clicks(10, 1)),
        (clicks(5000, 0), [[1] * 500] * 5),
        (clicks(5000, 1, 0.1), clicks(100, 1, 0.1)),
    ],
)
def test_a_handful_of_units_or_rewards_that_are_all_equal_decide_nothing(control, treatment):
    found = moments((0.2, control, treatment))
    assert difference(found)[1:3] == comparison(found).lift[1:3] == (-np.inf, np.inf)

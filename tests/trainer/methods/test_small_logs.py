"""A quick slice of `benchmarks.small_logs`."""

import pytest

from benchmarks.small_logs import SmallLog, run


@pytest.mark.parametrize("seed", range(5))
def test_the_policy_is_not_clearly_worse_than_a_table_of_averages(seed):
    result, _ = run(SmallLog(seed), with_interval=False)
    assert not result.is_clearly_worse
    assert result.value > result.random


def test_the_intervals_cover_the_stored_models_value():
    results = [run(SmallLog(seed))[0] for seed in (20, 30)]
    assert all(result.is_covered for result in results)
    assert all(result.interval.high - result.interval.low < 2 * abs(result.served_value) for result in results)


@pytest.mark.parametrize("seed", [2027, 2076, 2081], ids=["two time-outs", "a nearly fixed rule", "a rare winner"])
def test_among_a_few_actions_a_clear_difference_is_not_shrunk_away(seed):
    assert run(SmallLog(seed), with_interval=False)[0].shortfall < 0.05

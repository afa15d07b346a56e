"""A quick slice of `benchmarks.small_logs`."""

import pytest

from benchmarks.small_logs import SmallLog, run


@pytest.mark.parametrize("seed", range(5))
def test_the_policy_is_not_clearly_worse_than_a_table_of_averages(seed):
    result, _ = run(SmallLog(seed), with_interval=False)
    assert not result.is_clearly_worse
    assert result.value > result.random


def test_the_interval_covers_the_stored_models_value():
    result, _ = run(SmallLog(20))
    assert result.is_covered
    assert result.interval.high - result.interval.low < abs(result.served_value) / 2


@pytest.mark.parametrize("seed", [2027, 2076, 2081], ids=["two time-outs", "a nearly fixed rule", "a rare winner"])
def test_among_a_few_actions_a_clear_difference_is_not_shrunk_away(seed):
    assert run(SmallLog(seed), with_interval=False)[0].shortfall < 0.05

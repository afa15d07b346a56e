import pytest

from potec.store.traffic import Tally, Traffic
from potec_service.dashboard import charts


def traffic(tallies):
    return Traffic(start=0, width=60, spans=10, tallies=tallies, sampled=False)


def test_bars_stack_in_proportion():
    found = traffic({"m1": {0: Tally(30, 30, 0)}, "m2": {0: Tally(10, 10, 0)}})

    (_, [lower]), (_, [upper]) = charts.decisions_chart(found, charts.series_of(found)).marks

    assert lower.height == pytest.approx(3 * upper.height)
    assert (lower.y + lower.height, upper.y + upper.height) == pytest.approx((charts.BOTTOM, lower.y))


def test_many_models_fold_into_one_series_and_lose_no_decision():
    series = charts.series_of(traffic({f"m{n}": {n: Tally(1, 1, n)} for n in range(10)}))

    assert [one.name for one in series] == ["earlier models", "m4", "m5", "m6", "m7", "m8", "m9"]
    assert series[0].total == Tally(4, 4, 0 + 1 + 2 + 3)


@pytest.mark.parametrize("rewards", [[0, 0], [-3, -1], [-1e200, 1e200], [1e-300, 0], [0.03, 0.07], [1234.5, 99]])
def test_any_rewards_lie_inside_the_frame(rewards):
    found = traffic({None: {n: Tally(1, 1, reward) for n, reward in enumerate(rewards)}})

    chart = charts.reward_chart(found, charts.series_of(found), open_since=-100)

    assert all(charts.TOP - 1e-6 <= point.y <= charts.BOTTOM + 1e-6 for point in chart.marks[0][1])
    assert 2 <= len(chart.y_ticks) <= 7
    assert chart.open_from == charts.LEFT

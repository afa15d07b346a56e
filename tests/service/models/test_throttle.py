from types import SimpleNamespace

import pytest

from potec_service.models import throttle


@pytest.fixture
def clock(monkeypatch):
    def sleep(seconds):
        clock.now += seconds

    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, sleep=sleep)
    monkeypatch.setattr(throttle, "time", clock)
    return clock


@pytest.mark.parametrize(("seconds", "ends"), [(100, [4, 8, 12]), (6, [4, 6, 7]), (0, [1, 2, 3])])
def test_pauses_follow_the_work_until_the_time_is_up(clock, seconds, ends):
    throttled = throttle.Throttle(seconds)
    for end in ends:
        clock.now += 1
        throttled.pause()
        assert clock.now == end

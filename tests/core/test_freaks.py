import math

import pytest

from potec.freaks import caps

CLICKS = [0.0] * 200 + [1.0] * 20


@pytest.mark.parametrize(
    ("rewards", "expected"),
    [
        ([*CLICKS, 999], (-math.inf, 1)),
        ([*CLICKS, -1e308, 1e308], (0, 1)),
        ([*CLICKS, 5], (-math.inf, math.inf)),
        ([*CLICKS, *[999] * 4], (-math.inf, math.inf)),
        ([0.0] * 200 + [1, 1, 999], (-math.inf, math.inf)),
        ([], (-math.inf, math.inf)),
    ],
    ids=["one freak", "both sides", "not far enough", "recurring", "too few to tell", "none"],
)
def test_only_a_few_rewards_far_beyond_many_others_are_capped(rewards, expected):
    assert caps(rewards, usual=0) == expected

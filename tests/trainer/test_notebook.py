import pytest

import potec


def test_fit_takes_positions_from_zero_and_warns_of_a_weight_that_may_be_in_kilograms():
    logs = [
        {"action": f"a{n % 2}", "reward": n % 3, "propensity": 0.5, "position": n % 4, "weight": 60 + n % 30}
        for n in range(100)
    ]
    with pytest.warns(UserWarning, match="'weight' is taken for the sample weight"):
        policy = potec.fit(logs, method="regression")
    assert policy.decide({}).action in ("a0", "a1")

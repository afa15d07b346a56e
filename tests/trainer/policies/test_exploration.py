import numpy as np
import pytest

from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, Log
from potec_trainer.data.building import from_records
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options

KNOWN = 5


def choice_after(source, actions):
    """Only the first few actions were ever tried, and the first of them is a little better."""
    rng, catalogue = np.random.default_rng(0), [Action(f"a{n}") for n in range(actions)]
    logs = [
        Log({}, f"a{n % KNOWN}", float(rng.random() < (0.1 if n % KNOWN else 0.14)), 0.2, propensity_source=source)
        for n in range(4000)
    ]
    model, _ = fit_model(from_records(logs, catalogue), np.arange(len(logs)), Options())
    return ModelPolicy(Runtime(model), 0).consider({})


def test_the_service_tries_doubtful_actions_first_but_expects_no_more_of_them():
    imported, served = choice_after("logged", 1000), choice_after("served", 1000)
    assert imported.greedy().action == "a0"
    assert int(served.greedy().action[1:]) >= KNOWN
    for action in ("a0", "a1", "a999"):
        assert served.expected_reward(action) == pytest.approx(imported.expected_reward(action), abs=0.005)


def test_with_many_rows_for_each_action_it_takes_the_best():
    assert choice_after("served", 2 * KNOWN).greedy().action == "a0"

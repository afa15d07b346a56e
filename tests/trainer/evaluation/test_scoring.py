from dataclasses import replace

import numpy as np
import pytest

from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, CatalogueChanges, Eligibility, Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.scoring import score
from potec_trainer.propensities.logging_policy import LoggingPolicy
from tests.support.models import small_catalogue, small_model

CONTEXT = {"x": 0.3, "country": "fi"}


@pytest.fixture(scope="module")
def runtime():
    return Runtime(small_model(position_effects=[0.0, -2.0]))


def scored(policy, logs):
    data, rows = from_records(logs, small_catalogue()), np.arange(len(logs))
    return score(policy, LoggingPolicy(data), rows, np.ones(len(rows)), rows, seed=0)


@pytest.mark.parametrize(
    "eligibility",
    [None, Eligibility(exclude=("a1", "a2")), Eligibility(("a3", "a7", "a8", Action("new", {"kind": "k1"})))],
)
def test_a_policy_evaluated_on_its_own_decisions_has_weights_of_one(runtime, eligibility):
    policy, rng = ModelPolicy(runtime, 0.8), np.random.default_rng(0)
    choice = policy.consider(CONTEXT, eligibility)
    decisions = [choice.draw(rng) for _ in range(600)]
    rows = scored(policy, [Log(CONTEXT, d.action, 0, d.propensity, eligibility=eligibility) for d in decisions])
    assert rows.observations.action_weight == pytest.approx(1)
    assert rows.observations.cluster_target == pytest.approx([d.cluster_propensity for d in decisions])
    values = {action: (p, choice.expected_reward(action)) for action, p in zip(*choice.distribution(), strict=True)}
    error = rows.observations.direct.std() / np.sqrt(600)
    assert rows.observations.direct.mean() == pytest.approx(sum(p * f for p, f in values.values()), abs=4 * error)


def test_a_retired_action_has_no_chance_but_still_speaks_for_its_cluster(runtime):
    policy = ModelPolicy(runtime, 0.2, CatalogueChanges(removed=("a0", "a1")))
    logs = [Log(CONTEXT, action, 0, 0.025) for action in ("a0", "a4")]
    rows = scored(policy, [*logs, Log(CONTEXT, "a1", 0, 1, eligibility=Eligibility(("a1",)))])
    assert rows.rows.tolist() == [0, 1]
    assert rows.observations.target[0] == 0 < rows.observations.target[1]
    assert rows.observations.cluster_target[0] == pytest.approx(rows.observations.cluster_target[1])


def test_a_row_keeps_its_weight_and_its_position_in_the_slate(runtime):
    log = Log(CONTEXT, "a0", 0, 0.025, position=1)
    rows = scored(ModelPolicy(runtime, 0.0), [log, replace(log, position=2, weight=3)]).observations
    assert rows.weight.tolist() == [1, 3]
    assert rows.predicted[1] - rows.predicted[0] == pytest.approx(-2)

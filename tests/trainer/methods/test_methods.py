"""Each method from logs to a served policy."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from potec.errors import InvalidInputError
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, Eligibility, Log
from potec_trainer.configs.paper import PaperConfig
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.methods.registry import METHODS
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.nn.scorer import Scorer
from potec_trainer.policies.export import export
from potec_trainer.policies.fitted import TrainingNotes, softmax_policy
from potec_trainer.reward_models.network import RewardNetwork

OTHERS = [name for name in METHODS if name != "potec"]
CATALOGUE = [Action(f"a{n}", {"size": n % 4 - 1.5}, f"c{n // 4}") for n in range(12)]
CLUSTERS = ClusterMap.numbered(np.arange(12) // 4)
CONTEXTS = [{"taste": f"t{n % 3}", "x": n / 5 - 3} for n in range(30)]


def truth(context, action):
    number = int(action[1:])
    return 2.0 * (number // 4 == int(context["taste"][1])) + 0.3 * (number % 4)


def uniform_logs(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        context, action = {"taste": f"t{rng.integers(3)}", "x": rng.uniform(-3, 3)}, f"a{rng.integers(12)}"
        yield Log(context, action, rng.normal(truth(context, action), 0.3), 1 / 12)


@cache
def dataset():
    return from_records(uniform_logs(320), CATALOGUE)


@cache
def model_of(method):
    return fit_model(dataset(), np.arange(320), Options(method=method))[0]


@pytest.mark.parametrize("method", OTHERS)
def test_it_gains_over_the_logger(method):
    policy, values = ModelPolicy(Runtime(model_of(method)), 0.0), []
    for context in CONTEXTS:
        actions, probabilities = policy.consider(context).distribution()
        values.append(probabilities @ [truth(context, action) for action in actions])
    logging, best = 2 / 3 + 0.45, 2.9
    assert (np.mean(values) - logging) / (best - logging) > 0.6


@pytest.mark.parametrize("method", OTHERS)
def test_its_propensities_are_its_distribution_among_the_eligible(method):
    request = Eligibility(("a0", "a1", "a9", Action("new", {"size": 1.0})), exclude=("a1",))
    choice = ModelPolicy(Runtime(model_of(method)), 0.2).consider(CONTEXTS[0], request)
    actions, probabilities = choice.distribution()
    assert sorted(actions) == ["a0", "a9", "new"]
    assert probabilities.sum() == pytest.approx(1)
    assert [choice.decision_for(action).propensity for action in actions] == pytest.approx(probabilities)


@pytest.mark.parametrize("method", OTHERS)
def test_it_carries_a_reward_model_for_the_estimators(method):
    policy = ModelPolicy(Runtime(model_of(method)), 0.0)
    errors = [policy.consider(x).expected_reward(a.action) - truth(x, a.action) for x in CONTEXTS for a in CATALOGUE]
    assert np.abs(errors).mean() < 0.3


def test_the_same_seed_gives_the_same_model():
    first, second = io.BytesIO(), io.BytesIO()
    model_of("dr-pg").write_archive(first)
    model_of.__wrapped__("dr-pg").write_archive(second)
    assert first.getvalue() == second.getvalue()


def test_a_softmax_is_served_with_the_policy_and_the_rewards_that_were_trained():
    data, rows = dataset(), np.arange(5)
    torch.manual_seed(0)
    scorer = Scorer.network(data, PaperConfig().network)
    rewards = RewardNetwork(data, rows, CLUSTERS, PaperConfig(), 0).f.requires_grad_(False)
    model = export(softmax_policy(data, rewards, scorer, 3.0, TrainingNotes()), data, rows, "potec-one-stage")
    trained = scorer.table(data, rows, BatchEligibility.of(data, rows)).softmax(1).detach().numpy()
    f = (
        rewards.likelihood.offset
        + rewards.likelihood.scale * rewards.table(data, rows, BatchEligibility.of(data, rows)).numpy()
    )
    for row, log in enumerate(data.logs(rows)):
        choice = ModelPolicy(Runtime(model), 0.0).consider(log.context)
        assert [choice.decision_for(a).propensity for a in data.actions.ids] == pytest.approx(trained[row], abs=1e-6)
        assert [choice.expected_reward(a) for a in data.actions.ids] == pytest.approx(f[row], abs=1e-4)


def test_pairs_find_the_differences_that_a_users_own_level_hides():
    """Big spenders were shown the worse half of the cluster, and their context does not say who they are."""
    rng, logs = np.random.default_rng(0), []
    for user in range(160):
        level, context = user % 2, {"x": rng.normal()}
        for size in (0, 1) if level else (2, 3):
            logs.append(Log(context, f"a{size}", 5 * level + 0.3 * size, 0.5))
    data, rows = from_records(logs, CATALOGUE), np.arange(320)
    torch.manual_seed(0)
    network = RewardNetwork(data, rows, CLUSTERS, PaperConfig(), 0)
    model = network.fit_in_two_steps()
    h = model.likelihood.scale * model.h.table(data, rows, BatchEligibility.of(data, rows)).mean(0)
    assert list(network.curves) == ["pairs", "cluster_effect"]
    assert [h[1] - h[0], h[3] - h[2]] == pytest.approx([0.3, 0.3], abs=0.1)


def test_the_place_in_a_slate_is_not_credited_to_the_action():
    logs = [
        replace(log, position=1 + n % 2, reward=log.reward - 2 * (n % 2)) for n, log in enumerate(uniform_logs(320))
    ]
    model, _ = fit_model(from_records(logs, CATALOGUE), np.arange(320), Options(method="regression"))
    choice = ModelPolicy(Runtime(model), 0.0).consider(CONTEXTS[0])
    assert choice.expected_reward("a0", 1) - choice.expected_reward("a0", 2) == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("method", OTHERS)
def test_equal_rewards_one_action_and_no_features_still_give_a_model(method):
    data = from_records([Log({}, "only", 1.0, 1.0)] * 30)
    model, _ = fit_model(data, np.arange(30), Options(method=method))
    assert ModelPolicy(Runtime(model), 0.1).consider({}).greedy().propensity == 1


@pytest.mark.parametrize("flags", [{"clusters": 3}, {"clustering": "given"}])
def test_a_baseline_refuses_clusters_rather_than_ignore_them(flags):
    with pytest.raises(InvalidInputError, match="ips-pg uses no clusters"):
        fit_model(dataset(), np.arange(320), Options(method="ips-pg", **flags))

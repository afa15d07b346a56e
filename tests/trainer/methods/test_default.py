"""The default method's quality, on small seeded worlds. The floors lie well under what it earns."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import worlds
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, CatalogueChanges, Eligibility, Log
from potec_trainer.data.building import from_records
from potec_trainer.methods import default
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.policies.first_stage import follow_potec_gradient
from tests.support import five_actions


def trained(logs, catalogue=(), **options):
    return fit_model(from_records(logs, catalogue), np.arange(len(logs)), Options(**options))


def test_revenue_is_learned_from_nested_contexts_with_vectors():
    world = worlds.money(1, actions=200)
    model, _ = world.train(world.logs(12_000))
    assert model.manifest.link == "exp"
    assert world.gain(model) > 0.55


def test_free_text_is_learned_through_retrieval():
    world = worlds.questions(1, actions=80)
    model, notes = world.train(world.logs(2500))
    assert notes["steps"]["retrieval"]
    assert world.gain(model) > 0.65


def test_weights_against_confounding_do_not_hide_a_retrieval_that_is_far_better():
    world = worlds.questions(1)
    model, notes = world.train(world.logs(6000), 1)
    assert notes["steps"]["deconfounded"] and world.gain(model) > 0.5


def test_the_gradient_does_not_lead_back_to_a_regression_that_was_distrusted(monkeypatch):
    seen = []

    def spy(rows, *more):
        seen.append(rows)
        return follow_potec_gradient(rows, *more)

    monkeypatch.setattr(default, "follow_potec_gradient", spy)
    world = worlds.questions(1, actions=80)
    world.train(world.logs(2500))
    values, started = seen[0].batch.cluster_value, seen[0].initial_values.argmax(dim=1, keepdim=True)
    assert values.gather(1, started).squeeze(1).tolist() == values.max(dim=1).values.tolist()


def test_regression_keeps_its_say_where_the_logger_rarely_showed_the_best_action():
    world = worlds.searches(1)
    model, notes = world.train(world.logs(20_000))
    assert notes["steps"]["retrieval"]
    assert notes["steps"]["regression_share"] > 0.5
    assert world.gain(model) > 0.6


def test_a_logger_that_knew_more_than_the_log_does_not_mislead():
    world = worlds.triage(1)
    model, notes = world.train(world.logs(6000))
    assert notes["cluster_propensity"]["logged"] == 6000
    assert world.gain(model) > 0.6


def test_the_effect_of_a_position_is_told_from_the_actions():
    world = worlds.slates(1)
    logs = worlds.slate_logs(world, 3000)
    model, _ = world.train(logs)
    blind, _ = world.train([replace(log, position=None) for log in logs])
    assert model.manifest.position_effects == pytest.approx(worlds.POSITION_EFFECTS, abs=0.35)
    assert world.gain(model) > max(0.8, world.gain(blind))


def test_hidden_clusters_are_found_by_regression():
    world = worlds.paper(1, actions=200, clusters=5)
    model, notes = world.train(world.logs(5000))
    assert notes["steps"]["regrouped"]
    assert world.gain(model) > 0.6


@pytest.fixture(scope="module")
def partly_shown():
    world = worlds.unshown(1, actions=800)
    logs = world.logs(4000)
    return world, logs, world.train(logs)[0]


def test_actions_that_no_log_mentions_are_chosen_by_their_features(partly_shown):
    world, logs, model = partly_shown
    policy, shown = ModelPolicy(Runtime(model), 0), {log.action for log in logs}
    chosen = [policy.consider(context).greedy().action for context in world.draw(200)[0]]
    assert np.mean([action not in shown for action in chosen]) > 0.4
    assert world.gain(model) > 0.7


def test_an_action_added_later_scores_as_its_twin_does(partly_shown):
    world, _, model = partly_shown
    twin = world.catalogue[1]
    policy = ModelPolicy(Runtime(model), 0.1, CatalogueChanges((replace(twin, action="new"),)))
    choice = policy.consider({"a": 1, "b": -1})
    assert choice.expected_reward("new") == pytest.approx(choice.expected_reward(twin.action), abs=0.3)


def test_the_live_map_is_kept_and_takes_in_a_new_action(partly_shown):
    world, logs, model = partly_shown
    again, _ = trained(logs, [*world.catalogue, replace(world.catalogue[1], action="new")], seed=1, previous=model)
    before, after = (dict(zip(m.actions, m.cluster.tolist(), strict=True)) for m in (model, again))
    assert after.pop("new") in before.values()
    assert after == before


def test_a_value_shared_by_context_and_action_is_learned_over_many_values():
    rng = np.random.default_rng(0)
    catalogue = [Action(f"a{n}", {"topic": f"t{n}"}) for n in range(60)]
    pairs = rng.integers(60, size=(6000, 2)).tolist()
    logs = [Log({"wants": f"t{x}"}, f"a{a}", float(rng.random() < (0.6 if x == a else 0.1)), 1 / 60) for x, a in pairs]
    policy = ModelPolicy(Runtime(trained(logs, catalogue)[0]), 0)
    assert sum(policy.consider({"wants": f"t{n}"}).greedy().action == f"a{n}" for n in range(60)) >= 55


def test_a_match_is_learned_from_a_logger_that_takes_worse_actions_for_its_sake():
    rng, good = np.random.default_rng(0), np.arange(60) < 10
    catalogue = [Action(f"a{n}", {"topic": f"t{n}"}) for n in range(60)]
    logger = 0.5 * np.eye(60) + 0.4 * good / 10 + 0.1 / 60
    chance = 1 / (1 + np.exp(1.5 - np.eye(60) - good))
    pairs = [(x, rng.choice(60, p=logger[x])) for x in rng.integers(60, size=6000)]
    logs = [Log({"wants": f"t{x}"}, f"a{a}", float(rng.random() < chance[x, a]), logger[x, a]) for x, a in pairs]
    policy = ModelPolicy(Runtime(trained(logs, catalogue)[0]), 0)
    assert sum(policy.consider({"wants": f"t{n}"}).greedy().action == f"a{n}" for n in range(10)) >= 8


def test_an_interaction_of_two_categories_is_learned_among_candidates():
    rng = np.random.default_rng(0)
    offered = Eligibility((Action("same"), Action("different")))
    logs = [
        Log({"p": f"v{p}", "q": f"v{q}"}, ("same", "different")[a], float((p ^ q) == a), 0.5, eligibility=offered)
        for p, q, a in rng.integers(2, size=(600, 3)).tolist()
    ]
    policy = ModelPolicy(Runtime(trained(logs)[0]), 0)
    chosen = [policy.consider({"p": f"v{p}", "q": f"v{q}"}, offered).greedy().action for p in (0, 1) for q in (0, 1)]
    assert chosen == ["same", "different", "different", "same"]


def test_a_few_actions_are_learned_from_a_few_rows():
    logs = [Log(**record) for record in five_actions.records(200, seed=0)]
    policy = ModelPolicy(Runtime(trained(logs)[0]), 0)
    assert [policy.consider({"kind": f"k{n}"}).greedy().action for n in range(5)] == [f"a{n}" for n in range(5)]


def test_tastes_are_learned_where_actions_have_no_features():
    rng = np.random.default_rng(0)
    chance = 1 / (1 + np.exp(1.5 - rng.normal(size=(8, 2)) @ rng.normal(size=(2, 40))))
    logged = zip(rng.integers(8, size=4000), rng.integers(40, size=4000), strict=True)
    logs = [Log({"kind": f"k{x}"}, str(a), float(rng.random() < chance[x, a]), 1 / 40) for x, a in logged]
    policy = ModelPolicy(Runtime(trained(logs, clusters=2)[0]), 0)
    earned = np.mean([chance[x, int(policy.consider({"kind": f"k{x}"}).greedy().action)] for x in range(8)])
    assert (earned - chance.mean()) / (chance.max(axis=1).mean() - chance.mean()) > 0.7


@pytest.mark.parametrize(
    "row",
    [
        lambda n, rng: Log({"x": rng.normal()}, "only", rng.normal(), 1),
        lambda n, rng: Log({"words": ["a", "b"]}, f"a{n}", float(n == 3), 0.01),
        lambda n, rng: Log({"x": 1e300 * rng.normal()}, f"a{n % 2}", 1e300 * rng.normal(), 1e-300),
        lambda n, rng: Log(
            {}, f"a{n % 5}", -float(n % 5 == 1), 0.25, eligibility=Eligibility(None, (f"a{(n + 1) % 5}",))
        ),
    ],
    ids=["one action", "one success", "extreme numbers", "costs and no context"],
)
def test_degenerate_logs_give_a_policy(row):
    rng = np.random.default_rng(0)
    model, _ = trained([row(n, rng) for n in range(100)])
    probabilities = ModelPolicy(Runtime(model), 0.05).consider({}).distribution().probabilities
    assert probabilities.sum() == pytest.approx(1)

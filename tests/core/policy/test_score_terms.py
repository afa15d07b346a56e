"""Models whose scores have terms for a history and for the actions' ages."""

import io
from collections import Counter

import numpy as np
import pytest

from potec.model import Model, unpack
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, CatalogueChanges, Eligibility
from tests.support.models import DAY, NOW, model_with_terms

CONTEXT = {"x": 0.4, "country": "fi", "seen": ["a3", "gone", "a7", "a3"]}
REQUESTS = [
    None,
    Eligibility(exclude=("a3", "a8")),
    Eligibility(candidates=("a3", "a4", "a20", Action("new", {"published": "2025-12-31"}))),
]


def policy(changes=None, **weights):
    return ModelPolicy(Runtime(model_with_terms(**weights)), 0.2, changes)


@pytest.mark.parametrize("eligibility", REQUESTS)
def test_the_propensities_are_the_distribution_that_is_drawn_from(eligibility):
    choice = policy().consider(CONTEXT, eligibility, NOW)
    actions, probabilities = choice.distribution()
    assert probabilities.sum() == pytest.approx(1)
    assert [choice.decision_for(action).propensity for action in actions] == pytest.approx(probabilities, rel=1e-5)
    rng = np.random.default_rng(0)
    drawn = Counter(choice.draw(rng).action for _ in range(5000))
    assert [drawn[action] / 5000 for action in actions] == pytest.approx(probabilities, abs=0.025)


def test_a_batch_and_the_next_position_of_a_slate_give_what_a_single_request_does():
    served = policy()
    batch = served.consider_all([CONTEXT] * 3, REQUESTS, [NOW] * 3)
    for choice, eligibility in zip(batch, REQUESTS, strict=True):
        alone = served.consider(CONTEXT, eligibility, NOW)
        assert choice.distribution().probabilities == pytest.approx(alone.distribution().probabilities, rel=1e-4)
    later = served.consider(CONTEXT, None, NOW).without("a3").without("a8")
    assert later.greedy() == served.consider(CONTEXT, REQUESTS[1], NOW).greedy()


def test_the_expected_reward_has_the_terms():
    with_terms = policy().consider(CONTEXT, None, NOW)
    without = policy(history_weight=0.0, age_weight=0.0).consider(CONTEXT, None, NOW)
    added = {
        name: with_terms.expected_reward(name) - without.expected_reward(name) for name in ("a1", "a3", "a8", "a30")
    }
    # a1 is a day old, a3 is a repeat, and a8 follows a7, which is the second newest of three known actions.
    assert added == pytest.approx({"a1": 2 / 3, "a3": -1, "a8": np.log(1 + 9 / 3), "a30": 0}, abs=1e-5)


@pytest.mark.parametrize("changes", [None, CatalogueChanges(put=[Action("a21", {"kind": "k0", "price": 2})])])
def test_a_neighbour_wins_though_it_is_no_leader_and_also_after_its_features_change(changes):
    assert policy(changes, history_weight=50.0).consider({"seen": ["a20"]}, None, NOW).greedy().action == "a21"


def test_an_action_that_was_added_after_training_wins_while_it_is_new():
    served = policy(CatalogueChanges(put=[Action("new", {"published": "2026-02-01T08:00:00Z"})]), age_weight=100.0)
    chosen = [served.consider({}, None, NOW + days * DAY).greedy().action for days in (30, 31.5, 40)]
    assert chosen[1] == "new" and chosen[0] == chosen[2] != "new"


@pytest.mark.parametrize("seen", [None, [], "a3", 7, [None, 1.5, True], {"a": 1}, ["a3"] * 100_000])
def test_any_value_in_the_place_of_the_history_gives_a_distribution(seen):
    assert policy().consider({"seen": seen}).distribution().probabilities.sum() == pytest.approx(1)


def test_the_terms_are_stored_with_the_model(tmp_path):
    model_with_terms().write_archive(archive := io.BytesIO())
    (tmp_path / "model.zip").write_bytes(archive.getvalue())
    unpack(archive, tmp_path / "folder")
    expected = policy().consider(CONTEXT, None, NOW).distribution().probabilities.tolist()
    stored = (
        Model.read_archive(archive),
        Model.map_archive(tmp_path / "model.zip"),
        Model.read_folder(tmp_path / "folder"),
    )
    for each in stored:
        assert each.half_life == DAY
        assert (
            ModelPolicy(Runtime(each), 0.2).consider(CONTEXT, None, NOW).distribution().probabilities.tolist()
            == expected
        )

import functools
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from potec.errors import BrokenModelError
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.records import Action, CatalogueChanges, Eligibility
from tests.support.models import small_catalogue, small_model

CONTEXT = {"x": 0.4, "country": "fi"}
CATALOGUE = [action.action for action in small_catalogue()]
KINDS = {
    "usual": {},
    "no leader weight": {"sharpness": 0.0},
    "few leaders": {"leaders": 3},
    "sharp": {"sharpness": 3000.0, "spread": 1e-3},
    "softmax": {"second_stage": "softmax"},
    "one cluster": {"clusters": 1},
    "one action a cluster": {"clusters": 40},
}


@functools.cache
def runtime(kind="usual"):
    return Runtime(small_model(**KINDS[kind]))


names = st.sampled_from([f"a{n}" for n in range(46)])  # the last six are new
actions = st.builds(Action, names, st.fixed_dictionaries({}, optional={"price": st.floats(-1e9, 1e9)}))
contexts = st.fixed_dictionaries({}, optional={"x": st.floats(), "country": st.sampled_from(["fi", "jp", "xx", 3])})
some_or_most = st.sets(names, max_size=12).flatmap(lambda few: st.sampled_from([few, set(CATALOGUE) - few])).map(sorted)
eligibilities = st.none() | st.builds(
    Eligibility, st.none() | st.lists(names | actions, max_size=12).map(tuple), some_or_most.map(tuple)
)
explorations = st.sampled_from([0.0, 0.02, 0.3, 1.0])


@st.composite
def catalogue_changes(draw):
    put = draw(st.lists(actions, max_size=6, unique_by=lambda action: action.action))
    return CatalogueChanges(tuple(put), tuple(sorted(set(draw(some_or_most)) - {action.action for action in put})))


def catalogue_after(changes):
    return set(CATALOGUE) - set(changes.removed) | {action.action for action in changes.put}


def allowed(catalogue, eligibility):
    eligibility = eligibility or Eligibility()
    if eligibility.candidates is not None:
        listed = eligibility.candidates
        catalogue = {c if isinstance(c, str) else c.action for c in listed if not isinstance(c, str) or c in catalogue}
    return catalogue - set(eligibility.exclude)


def probabilities(choice):
    return dict(zip(*choice.distribution(), strict=True))


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(KINDS)), catalogue_changes(), explorations, contexts, eligibilities, st.integers(0, 99))
def test_every_position_of_a_slate_has_an_exact_distribution(kind, changes, exploration, context, eligibility, seed):
    policy, rng = ModelPolicy(runtime(kind), exploration, changes), np.random.default_rng(seed)
    choice, left = policy.consider(context, eligibility), allowed(catalogue_after(changes), eligibility)
    for _ in range(3):
        assert choice.eligible == len(left)
        if not left:
            return
        decision, shares = choice.draw(rng), probabilities(choice)
        assert shares.keys() == left
        assert sum(shares.values()) == pytest.approx(1, abs=1e-9)
        assert min(shares.values()) >= exploration / (4 * len(left))
        assert 0 < decision.propensity <= decision.cluster_propensity <= 1
        assert choice.decision_for(decision.action) == decision
        assert choice.decision_for(choice.greedy().action) == choice.greedy()
        check_records(choice, shares)

        # The log of a later position holds the earlier ones as exclusions, and must replay to the same numbers.
        eligibility = eligibility or Eligibility()
        eligibility = replace(eligibility, exclude=(*eligibility.exclude, decision.action))
        choice, left = choice.without(decision.action), left - {decision.action}
        assert choice.decision_for(decision.action) is None
        if left:
            replayed = probabilities(policy.consider(context, eligibility))
            assert replayed == pytest.approx(probabilities(choice), rel=1e-3 if kind != "sharp" else 0.05, abs=1e-9)


def check_records(choice, shares):
    records, totals = {action: choice.decision_for(action) for action in shares}, defaultdict(float)
    for action, record in records.items():
        assert record.propensity == pytest.approx(shares[action], rel=1e-9, abs=1e-300)
        totals[record.cluster] += record.propensity
    for record in records.values():
        assert record.cluster_propensity == pytest.approx(totals[record.cluster], rel=1e-9, abs=1e-300)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(KINDS)), catalogue_changes(), st.lists(st.tuples(contexts, eligibilities), max_size=9))
def test_requests_considered_together_have_the_very_probabilities_that_they_have_alone(kind, changes, requests):
    policy = ModelPolicy(runtime(kind), 0.3, changes)
    together = policy.consider_all(
        [each[0] for each in requests], [each[1] for each in requests], [None] * len(requests)
    )
    for (context, eligibility), choice in zip(requests, together, strict=True):
        (alone,), single = policy.consider_all([context], [eligibility], [None]), policy.consider(context, eligibility)
        assert choice.eligible == alone.eligible == single.eligible
        if choice.eligible:
            shares = probabilities(choice)
            assert shares == probabilities(alone)
            assert sum(shares.values()) == pytest.approx(1, abs=1e-9)
            assert shares == pytest.approx(probabilities(single), rel=1e-3 if kind != "sharp" else 0.05)
            check_records(choice, shares)


def test_contexts_with_bags_of_many_lengths_keep_their_order():
    policy = ModelPolicy(runtime(), 0.3)
    asked = [{"x": n / 10, "country": ["fi"] * length} for n, length in enumerate([1, 40, 2, 10, 1, 11])]
    together = [
        probabilities(choice) for choice in policy.consider_all(asked, [None] * len(asked), [None] * len(asked))
    ]
    assert together == [probabilities(*policy.consider_all([context], [None], [None])) for context in asked]
    assert len({tuple(shares.values()) for shares in together}) == len(asked)


@pytest.mark.parametrize("actions", [4096, 4097])
def test_a_large_clusters_records_are_exact(actions):
    model = small_model(small_catalogue(actions), clusters=1, second_stage="softmax")
    choice = ModelPolicy(Runtime(model), 0.3).consider(CONTEXT)
    check_records(choice, probabilities(choice))


RESTRICTIONS = {
    "none": None,
    "exclusions": Eligibility(exclude=tuple(CATALOGUE[:25])),
    "candidates": Eligibility(("a1", "a2", "a6", "a40", Action("a3", {"price": 2}), Action("new")), ("a2",)),
}
CHANGES = CatalogueChanges((Action("a40", {"kind": "k1"}), Action("a30", {"price": 0})), ("a31", "a35"))


@pytest.mark.parametrize("kind", ["usual", "softmax", "uniform"])
@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_each_action_is_drawn_as_often_as_its_propensity_says(kind, restriction):
    uniform = UniformPolicy(sorted(catalogue_after(CHANGES)))
    policy = uniform if kind == "uniform" else ModelPolicy(runtime(kind), 0.4, CHANGES)
    choice, rng = policy.consider(CONTEXT, RESTRICTIONS[restriction]).without("a6"), np.random.default_rng(0)
    drawn, shares = Counter(choice.draw(rng).action for _ in range(10_000)), probabilities(choice)
    assert drawn.keys() == shares.keys()
    assert chisquare([drawn[action] for action in shares], [10_000 * p for p in shares.values()]).pvalue > 1e-3


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(catalogue_changes(), eligibilities)
def test_without_a_model_every_eligible_action_is_as_likely(changes, eligibility):
    catalogue = catalogue_after(changes)
    choice, left = UniformPolicy(sorted(catalogue)).consider({}, eligibility), allowed(catalogue, eligibility)
    assert choice.eligible == len(left)
    assert {name for name in [*CATALOGUE, *left] if choice.decision_for(name)} == left
    if left:
        assert probabilities(choice) == dict.fromkeys(left, 1 / len(left))
        assert choice.draw(np.random.default_rng(0)).action in left


class Constant:
    """A generator at one end of its range."""

    def __init__(self, value):
        self.value = value

    def random(self, size=None):
        return self.value if size is None else np.full(size, self.value)


@pytest.mark.parametrize("value", [0.0, 1 - 2**-53])
@pytest.mark.parametrize("exploration", [0.0, 0.3])
def test_the_extreme_random_numbers_draw_eligible_actions(value, exploration):
    eligibility = Eligibility(exclude=tuple(set(CATALOGUE) - {"a13", "a17", "a22"}))
    decision = ModelPolicy(runtime(), exploration).consider(CONTEXT, eligibility).draw(Constant(value))
    assert decision.action in ("a13", "a17", "a22")
    assert decision.propensity > 0


def test_without_exploration_only_each_clusters_best_action_is_chosen():
    model, query = runtime().model, runtime().read_context(CONTEXT).query
    scores = model.vectors @ query
    best = {model.actions[np.where(model.cluster == cluster, scores, -np.inf).argmax()] for cluster in range(4)}
    assert {a for a, p in probabilities(ModelPolicy(runtime(), 0).consider(CONTEXT)).items() if p > 0} == best


def test_a_single_candidate_is_certain():
    decision = ModelPolicy(runtime(), 0.3).consider(CONTEXT, Eligibility(("a7",))).draw(np.random.default_rng(0))
    assert (decision.action, decision.propensity, decision.cluster_propensity) == ("a7", 1, 1)


def test_an_action_put_again_or_sent_inline_unchanged_is_treated_alike():
    plain, catalogue = ModelPolicy(runtime(), 0.3), tuple(small_catalogue())
    expected = pytest.approx(probabilities(plain.consider(CONTEXT)), rel=1e-4)
    assert probabilities(ModelPolicy(runtime(), 0.3, CatalogueChanges(catalogue[::3])).consider(CONTEXT)) == expected
    assert probabilities(plain.consider(CONTEXT, Eligibility(catalogue))) == expected
    assert probabilities(plain.consider(CONTEXT, Eligibility(tuple(CATALOGUE)))) == expected


def test_the_reward_model_knows_retired_and_unmet_actions():
    before = ModelPolicy(runtime(), 0.3).consider(CONTEXT)
    after = ModelPolicy(runtime(), 0.3, CHANGES).consider(CONTEXT)
    assert after.expected_reward("a31") == pytest.approx(before.expected_reward("a31"))
    assert after.expected_reward("a40") == pytest.approx(before.expected_reward(CHANGES.put[0]), abs=1e-5)
    assert after.expected_reward("a30") != pytest.approx(before.expected_reward("a30"))


def test_the_catalogue_says_which_ids_are_unknown():
    for policy in (ModelPolicy(runtime(), 0.3, CHANGES), UniformPolicy(catalogue_after(CHANGES))):
        assert policy.unknown_ids(["a31", "a30", "a40", "", "a0", "a41"]) == ["a31", "", "a41"]


@pytest.mark.parametrize("damage", [lambda vectors: vectors[:7], lambda vectors: vectors * np.nan])
def test_a_model_that_cannot_decide_is_refused_when_warmed(damage):
    model = runtime().model
    with pytest.raises(BrokenModelError):
        ModelPolicy(Runtime(replace(model, vectors=damage(model.vectors))), 0.3).warm()

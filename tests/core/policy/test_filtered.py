import random
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import chisquare

from potec.filters import catalogue_features, columns
from potec.filters.catalogue_features import FixedCatalogue
from potec.policy import catalogue_index, filtered_index
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.policy.uniform import UniformPolicy
from potec.records import Action, Eligibility
from potec.store import catalogue
from potec.store.database import open_database
from tests.support.filters import having, passes, stocked
from tests.support.models import NOW, model_with_terms, small_model

CONTEXT = {"x": 0.4, "country": "fi", "seen": ["a3", "a8"]}
IN_STOCK = {"in_stock": True}
FILTERS = [IN_STOCK, {"price": {"$lt": 9}}, {"kind": {"$ne": "k1"}, "in_stock": {"$ne": False}}, {"title": "t1"}]


@cache
def runtime(kind):
    if kind == "terms":
        return Runtime(model_with_terms())
    return Runtime(small_model(stocked(), leaders=6, **({"sharpness": 0.0} if kind == "no leaders" else {})))


def policy_at(kind, source, version):
    if kind == "uniform":
        return UniformPolicy([action.action for action in source.read(version)], source, version)
    return ModelPolicy.at(runtime(kind), 0.3, source, version)


def shares(policy, eligibility):
    choice = policy.consider(CONTEXT, eligibility, NOW)
    return dict(zip(*choice.distribution(), strict=True)) if choice.eligible else {}


@pytest.fixture
def stand_ins(monkeypatch):
    """Makes a small catalogue take the path of a large one."""
    monkeypatch.setattr(filtered_index, "MAX_ALL_LEADING", 3)
    monkeypatch.setattr(filtered_index, "SPARE_STAND_INS", 4)
    monkeypatch.setattr(filtered_index, "TRIED_PER_STAND_IN", 2)


@pytest.mark.parametrize("kind", ["usual", "no leaders", "terms", "uniform"])
def test_a_version_is_the_same_in_many_steps_as_in_one(kind, sqlite_url, stand_ins, monkeypatch):
    monkeypatch.setattr(catalogue_index, "MIN_COMPACTED_EXTRAS", 4)
    monkeypatch.setattr(catalogue_features, "MIN_COMPACTED_RECORDS", -20)
    monkeypatch.setattr(columns, "MAX_TEXTS", 6)
    rng = random.Random(0)
    with open_database(sqlite_url) as db:
        catalogue.put(db, stocked())
        source = catalogue.Versions(db)
        stepped = first = policy_at(kind, source, 1)
        at_first = shares(first, having(IN_STOCK))
        for step in range(30):
            names = [f"a{n}" for n in rng.sample(range(46), rng.choice([1, 2, 25]))]
            changed = [
                Action(name, {"in_stock": rng.random() < 0.6, "title": f"t{rng.randrange(9)}"}) for name in names
            ]
            if step % 5 == 0:
                catalogue.put(db, changed)
            elif step % 5 == 3:
                catalogue.remove(db, names[:2])
            else:
                catalogue.merge(db, changed)
            version = catalogue.current_version(db)
            stepped, at_once = stepped.moved_to(version), policy_at(kind, source, version)
            assert shares(stepped, None) == shares(at_once, None)
            for record in rng.sample(FILTERS, 2):
                found = shares(stepped, having(record, exclude=("a1",)))
                assert found == shares(at_once, having(record, exclude=("a1",)))
                assert found.keys() == {a.action for a in catalogue.read(db) if passes(record, a.features)} - {"a1"}
                assert sum(found.values()) == pytest.approx(1 if found else 0)
        assert shares(first, having(IN_STOCK)) == shares(stepped.moved_to(1), having(IN_STOCK)) == at_first


def test_a_step_in_a_large_catalogue_is_the_same_too(sqlite_url):
    large = Runtime(small_model(stocked(3000), clusters=20, leaders=60))
    with open_database(sqlite_url) as db:
        catalogue.put(db, stocked(3000))
        stepped = ModelPolicy.at(large, 0.3, catalogue.Versions(db), 1)
        for step in range(4):
            shares(stepped, having(FILTERS[2] | {"in_stock": {"$exists": True}}))
            catalogue.merge(db, [Action(f"a{n}", {"kind": f"k{step}"}) for n in (0, 20, 7 * step, 2999)])
            stepped = stepped.moved_to(step + 2)
        at_once = ModelPolicy.at(large, 0.3, catalogue.Versions(db), 5)
        eligibility = having(FILTERS[2] | {"in_stock": {"$exists": True}})
        assert shares(stepped, eligibility) == shares(at_once, eligibility)
        assert len(shares(stepped, eligibility)) > filtered_index.MAX_ALL_LEADING


@pytest.mark.parametrize("kind", ["usual", "terms", "uniform"])
def test_each_action_is_drawn_as_often_as_its_propensity_says(kind, stand_ins):
    policy, rng = policy_at(kind, FixedCatalogue(stocked()), 1), np.random.default_rng(0)
    (in_batch,) = policy.consider_all([CONTEXT], [having(IN_STOCK)], [NOW])
    choice = in_batch.without("a1")
    expected = dict(zip(*choice.distribution(), strict=True))
    assert expected == pytest.approx(shares(policy, having(IN_STOCK, exclude=("a1", "a3"))), rel=1e-4)
    assert choice.decision_for("a3") is None
    drawn = Counter(choice.draw(rng) for _ in range(5000))
    assert {d.action: d.propensity for d in drawn} == pytest.approx(expected, rel=1e-9)
    assert chisquare(list(drawn.values()), [5000 * d.propensity for d in drawn]).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["usual", "uniform"])
def test_a_filter_gives_what_its_actions_would_as_candidates(kind):
    policy = policy_at(kind, FixedCatalogue(stocked()), 1)
    names = tuple(action.action for action in stocked() if action.features["in_stock"])
    assert shares(policy, having(IN_STOCK)) == pytest.approx(shares(policy, Eligibility(names)), rel=1e-4)
    candidates = ("a0", "a1", "a2", "gone", Action("a3", IN_STOCK), Action("a4"), Action("new", IN_STOCK))
    assert shares(policy, having(IN_STOCK, candidates=candidates, exclude=("a2",))).keys() == {"a1", "a3", "new"}


def test_a_cluster_that_loses_its_leaders_is_still_valued_by_good_actions():
    actions = stocked(6000)
    model = small_model(actions, clusters=12, leaders=120)
    sharp = Runtime(replace(model, manifest=replace(model.manifest, sharpness=50.0)))
    features = [Action(each.action, {"leads": number < 120}) for number, each in enumerate(actions)]
    policy = ModelPolicy(sharp, 0, source=FixedCatalogue(features))
    ranks = []
    for x in np.linspace(-2, 2, 30):
        context = {"x": x, "country": "de"}
        scores = model.vectors @ sharp.read_context(context).query
        chosen = policy.consider(context, having({"leads": False})).greedy().action
        ranks.append((scores[~model.leader] > scores[model.actions.row(chosen)]).sum())
    assert np.mean(ranks) < 2

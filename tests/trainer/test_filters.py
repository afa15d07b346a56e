"""Training, replay and evaluation on logs with a filter, while the stock changes."""

import pickle

import numpy as np
import pytest

from potec.findings import TrainingSummary
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action, Log
from potec.settings import Settings
from potec.store import catalogue, models
from potec.store.database import open_database
from potec_trainer.data import loading
from potec_trainer.data.building import from_records
from potec_trainer.data.cluster_map import ClusterMap
from potec_trainer.evaluation.checks.filters import contradicted
from potec_trainer.evaluation.logged_filters import logged_choices
from potec_trainer.nn.eligibility import BatchEligibility
from potec_trainer.policies import leaders
from potec_trainer.propensities.logging_policy import LoggingPolicy
from tests.support.filters import having, stocked
from tests.support.models import small_model
from tests.support.served_logs import serve

IN_STOCK = {"in_stock": True}
REQUESTS = [
    having(IN_STOCK),
    having(IN_STOCK, exclude=("a1", "a2", "a3", "a4")),
    having({"price": {"$lt": 12}} | IN_STOCK),
    having(IN_STOCK, candidates=("a1", "a2", "a3", "a4", "a5", "a6", Action("a9", IN_STOCK))),
    None,
]


def load(db):
    return loading.load(db, Settings(_env_file=None), 1e6)


@pytest.fixture(params=["model", "uniform"])
def served(request, sqlite_url):
    """The database, the model, and the distribution that each decision was drawn from."""
    rng = np.random.default_rng(0)
    with open_database(sqlite_url) as db:
        catalogue.put(db, stocked())
        model = models.save(db, small_model(stocked()), TrainingSummary(), "live") if request.param == "model" else None
        distributions = []
        for _ in range(12):
            changed = [Action(f"a{n}", {"in_stock": bool(rng.integers(2))}) for n in rng.choice(40, 15)]
            catalogue.merge(db, changed)
            distributions += serve(db, model, [({"x": rng.normal()}, each) for each in REQUESTS], rng)
        yield db, model, distributions


def test_every_part_of_training_sees_the_stock_of_the_time(served):
    db, model, distributions = served
    data = pickle.loads(pickle.dumps(load(db), protocol=5))  # as the other ranks of torchrun get it
    rows = np.arange(len(data))
    eligible = np.array([[name in each for name in data.actions.ids] for each in distributions])

    np.testing.assert_array_equal(~BatchEligibility.of(data, rows).excluded.numpy(), eligible)

    compared = np.zeros_like(eligible)
    few = np.arange(3)
    for part, versions, mask in leaders._filtered(data, rows, few, leaders._stand_ins(data, rows)):
        compared[np.ix_(part, versions)] = mask
    np.testing.assert_array_equal(compared[rows % 5 < 3], eligible[rows % 5 < 3])

    clusters = ClusterMap.numbered(np.arange(40) % 3)
    cluster = dict(zip(data.actions.ids, clusters.of_action, strict=True))
    own = clusters.of_action[data.action]
    true = [sum(p for a, p in each.items() if cluster[a] == c) for each, c in zip(distributions, own, strict=True)]
    found = LoggingPolicy(data, db).cluster_propensities(rows, clusters, 0)
    assert found.sources["replayed"] == len(data)
    np.testing.assert_allclose(found.values, true, rtol=1e-4)

    policy = ModelPolicy(Runtime(small_model(stocked(), seed=1)), 0.1)
    backwards = rows[::-1]
    for (_, choice), row in zip(logged_choices(policy, data, backwards), backwards, strict=True):
        assert set(choice.distribution().actions) == distributions[row].keys()
    assert not list(contradicted(data, rows))

    if model is None:  # The estimate of a uniform choice is near the true share only if it knows what was eligible.
        estimated = LoggingPolicy(data)._estimated(rows, clusters, 0)
        assert np.abs(estimated - true).mean() < 0.5 * np.abs(1 / 3 - np.array(true)).mean()


def test_changes_from_before_the_oldest_row_are_not_read(sqlite_url, monkeypatch):
    monkeypatch.setattr(loading, "MAX_VERSIONS_READ_WHOLE", 3)
    with open_database(sqlite_url) as db:
        catalogue.put(db, stocked(4))
        catalogue.remove(db, ["a3"])
        for price in range(10):
            catalogue.merge(db, [Action("a1", {"price": price})])
        serve(db, None, [({}, having({"price": 9}))], np.random.default_rng(0))
        catalogue.merge(db, [Action("a1", {"price": 10})])
        data = load(db)
    assert np.bincount(data.provenance.validity.action).sum() == 5  # today's three, the retired one, and a1 at 9
    assert data.eligibilities.passing(data.eligibility, data.action).all()


def test_logs_that_their_own_filter_contradicts_are_warned_of():
    logs = [Log({}, f"a{n}", 0, 0.1, eligibility=having(IN_STOCK)) for n in range(6)]
    (warning,) = contradicted(from_records(logs, stocked()), np.arange(6))
    assert warning.startswith("In 33% of the rows with a filter") and "'a0'" in warning

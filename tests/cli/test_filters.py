import json

import pytest

from potec.findings import TrainingSummary
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Action
from potec.settings import Settings
from potec.store import catalogue, logs, models
from potec.store.database import open_database
from tests.support.filters import having, stocked
from tests.support.models import small_model

IN_STOCK = {"in_stock": True}


@pytest.fixture
def shop(sqlite_url):
    with open_database(sqlite_url) as db:
        catalogue.put(db, stocked())
        models.save(db, small_model(stocked()), TrainingSummary(), "live")
        yield db


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def stored(db):
    return list(logs.read(db, logs.RewardRules.of(Settings(_env_file=None)), 0, trainable_only=False))


def test_merge_keeps_the_other_features_and_a_plain_import_warns_that_it_does_not(shop, potec):
    stock = "sku,in_stock\na0,true\na1,false\nretired,true\n"
    done = potec("import", "actions", "-", "--merge", input=stock)
    assert "1 of the rows passed over" in done.stderr and "'retired'" in done.stderr
    potec("import", "actions", "-", "--merge", input=lines([{"sku": "a0", "kind": None}]))
    found = catalogue.find(shop, ["a0", "a1", "retired"], catalogue.current_version(shop))
    assert found == {
        "a0": Action("a0", {"price": 0, "in_stock": True}),
        "a1": Action("a1", {"kind": "k1", "price": 1.5, "in_stock": False}),
    }
    warning = potec("import", "actions", "-", input=stock).stderr
    assert "This erased 'price' and 'kind' from up to 2 actions" in warning and "potec import undo 3" in warning


def test_a_logged_campaign_replays_exactly_and_survives_an_export(shop, potec, tmp_path):
    rows = [{"context": {"x": n}, "filter": {"price": {"$lt": 9}}, "decision_id": f"mail-{n}"} for n in range(3)]
    flags = "--log", "--count", 2, "--filter", json.dumps(IN_STOCK), "--return-features"
    answers = [json.loads(line) for line in potec("predict", "-", *flags, input=lines(rows)).stdout.splitlines()]
    printed = [decision for answer in answers for decision in answer["decisions"]]
    assert all(each["features"]["in_stock"] and each["features"]["price"] < 9 for each in printed)

    logged = stored(shop)
    assert [(log.decision_id, log.action) for log in logged] == [(d["decision_id"], d["action"]) for d in printed]
    assert (answers[0]["slate_id"], logged[1].decision_id) == ("mail-0", "mail-0:2")
    assert logged[1].eligibility == having(rows[0]["filter"] | IN_STOCK, exclude=(logged[0].action,))
    policy = ModelPolicy.at(Runtime(models.load(shop, logged[0].model)), 0.05, catalogue.Versions(shop), 1)
    for log, choice in zip(logged, policy.consider_logs(logged), strict=True):
        assert choice.decision_for(log.action).propensity == pytest.approx(log.propensity, rel=1e-4)

    again = potec("predict", "-", *flags, input=lines([{"context": {}}, rows[1]]), check=False)
    assert (again.returncode > 0, again.stdout, len(stored(shop))) == (True, "", 6)
    assert "Nothing was logged" in again.stderr and "'mail-1:1'" in again.stderr

    potec("export", "logs", "--out", "logs.csv")
    other_url = f"sqlite:///{tmp_path / 'other.db'}"
    potec("import", "logs", "logs.csv", env={"POTEC_DATABASE_URL": other_url})
    with open_database(other_url) as other:
        assert [log.eligibility for log in stored(other)] == [log.eligibility for log in logged]
    event = json.loads(potec("export", "logs", "--format", "dsjson").stdout.splitlines()[0])
    assert {action["_tag"] for action in event["c"]["_multi"]} == set(
        next(policy.consider_logs(logged)).distribution()[0]
    )


def test_a_greedy_campaign_is_logged_as_certain(shop, potec):
    done = potec("predict", "-", "--log", "--greedy", input=lines([{"context": {"x": 1}}]))
    (log,) = stored(shop)
    assert (log.propensity, log.cluster_propensity, log.decision_id) == (1, 1, json.loads(done.stdout)["decision_id"])
    assert "logged with the propensity 1" in done.stderr


def test_a_uniform_choice_is_among_what_the_filter_lets_through(shop, potec):
    rows = [{"context": {}, "action": "a1", "reward": 1, "filter": IN_STOCK, "exclude": ["a2", "a3"]}]
    potec("import", "logs", "-", "--propensities", "uniform", input=lines(rows))
    assert [log.propensity for log in stored(shop)] == [1 / 25]

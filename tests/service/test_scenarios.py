import re

import pytest
from sqlalchemy import update

from potec.findings import TrainingSummary
from potec.records import Action
from potec.store import catalogue, models, scenarios
from potec.store.database import open_database
from potec.store.tables.models import model_parts
from potec.store.tables.scenarios import scenarios as scenarios_table
from tests.support.in_process import problem, service_client
from tests.support.models import small_catalogue, small_model


@pytest.fixture
def db(sqlite_url):
    with open_database(sqlite_url) as database:
        catalogue.put(database, small_catalogue())
        yield database


@pytest.fixture
def client(db, sqlite_url):
    with service_client(sqlite_url) as client:
        yield client


def decide(client, **fields):
    return client.post("/v1/decisions", json={"context": {}} | fields)


def slate(client, **fields):
    return client.post("/v1/slates", json={"context": {}, "count": 40} | fields).json()["decisions"]


def add(db, name, seed=0, **own):
    scenarios.add(db, name, own)
    return models.save(db.for_scenario(name), small_model(seed=seed), TrainingSummary(), "live")


def test_a_scenario_is_served_with_its_own_model_and_follows_its_settings(db, client):
    assert "is not a scenario" in problem(decide(client, scenario="home"), 422)
    model = add(db, "home", filter={"kind": "k1"}, default_reward=-2)
    client.reload()
    assert "Did you mean 'home'" in problem(decide(client, scenario="hme"), 422)
    assert decide(client).json()["model"] is None

    cheap = {"scenario": "home", "slate_id": "s", "filter": {"price": {"$lt": 7}}}
    first = slate(client, **cheap)
    assert {(each["action"], each["model"]) for each in first} == {(name, model) for name in ("a1", "a21", "a36")}
    log = client.get("/v1/decisions/s:1").json()
    assert (log["scenario"], log["reward"], log["filter"]) == ("home", -2, {"kind": "k1", "price": {"$lt": 7}})

    scenarios.change(db, "home", {"filter": {"kind": "k2"}, "exploration": 0.5})
    client.reload()
    catalogue.merge(db, [Action("a2", {"kind": "gone"})])
    client.reload()
    assert slate(client, **cheap) == first
    assert {each["action"] for each in slate(client, scenario="home", slate_id="t")} == {
        f"a{n}" for n in range(7, 40, 5)
    }
    assert client.get("/v1/decisions/t:1").json()["exploration"] == 0.5
    assert "standing filter" in problem(decide(client, scenario="home", filter={"kind": "k1"}), 422)

    assert "in another scenario" in problem(
        client.post("/v1/slates", json=cheap | {"context": {}, "count": 40, "scenario": None}), 409
    )
    assert decide(client, decision_id="d").json() == decide(client, decision_id="d", scenario="default").json()
    assert "in another scenario" in problem(decide(client, decision_id="d", scenario="home"), 409)


def test_events_reward_a_scenario_by_its_own_settings(db, client, caplog):
    scenarios.add(db, "home", {"event_rewards": {"click": 2}})
    client.reload()
    assert [each.scenario for each in caplog.records if "raise POTEC_REWARD_WINDOW" in each.message] == ["home"]

    for scenario in ("home", "default"):
        decide(client, decision_id=scenario, scenario=scenario, subject="u", candidates=["a1"])
    client.post("/v1/events", json={"subject": "u", "action": "a1", "type": "click"})
    assert [each["reward"] for each in client.get("/v1/subjects/u").json()["decisions"]] == [2, 0]


def test_each_scenario_draws_its_own_control_group(db, client):
    scenarios.change(db, "default", {"control_share": 0.5})
    scenarios.add(db, "home", {"control_share": 0.5})
    client.reload()

    def group(subject, scenario):
        return decide(client, subject=subject, scenario=scenario, baseline="a1").json()["group"]

    assert len({(group(f"u{n}", "default"), group(f"u{n}", "home")) for n in range(20)}) == 4


def test_a_damaged_scenario_stops_no_other(db, sqlite_url):
    sound = add(db, "home", seed=1)
    add(db, "email", seed=2)
    models.save(db, small_model(), TrainingSummary(), "live")
    scenarios.add(db, "broken", {})
    with db.write() as connection:
        connection.execute(update(model_parts).where(model_parts.c.model != sound).values(content=b"damaged"))
        connection.execute(update(scenarios_table).where(scenarios_table.c.name == "broken").values(settings="{"))

    with service_client(sqlite_url) as client:
        assert decide(client, scenario="home").json()["model"] == sound
        assert decide(client, scenario="email").json()["propensity"] == 1 / 40
        assert "has not loaded" in problem(decide(client, scenario="broken"), 503)
        assert client.get("/readyz").json()["status"] == "degraded"
        faults = dict(re.findall(r"^potec_model_fault(\S*) (\d)", client.get("/metrics").text, re.MULTILINE))
        assert faults.pop('{scenario="home"}') == "0" and list(faults.values()) == ["1"] * 3
        assert client.get("/?scenario=home").text.count('class="badge fault"') == 3


def test_the_dashboard_and_the_metrics_name_scenarios_only_once_there_are_some(db, client):
    assert "scenario" not in client.get("/v1/decisions/" + decide(client).json()["decision_id"]).text
    assert "scenario" not in client.get("/").text.lower()

    first = add(db, "page", filter={"kind": {"$in": ["k1", "<b>"]}})
    second = models.save(db.for_scenario("page"), small_model(seed=1), TrainingSummary(), "live")
    client.reload()
    decide(client, scenario="page")
    scraped = client.get("/metrics").text
    assert f'potec_decisions_total{{model="{second}",scenario="page"}} 1.0' in scraped
    assert 'potec_decisions_total{model="none"}' in scraped and 'scenario=""' not in scraped

    page = client.get("/?scenario=page").text
    assert second in page and "&lt;b&gt;" in page and "./?period=week&amp;scenario=page" in page
    assert second not in client.get("/").text
    assert "among 8 actions" in client.post("/?scenario=page", data={"do": "try", "context": "{}"}).text
    assert client.post("/", data={"do": "promote", "model": first}).status_code == 404
    assert f"{first} is live" in client.post("/?scenario=page", data={"do": "rollback", "live": second}).text
    problem(client.get("/?scenario=other"), 422)

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from potec.findings import TrainingSummary
from potec.records import Action
from potec.store import catalogue, models
from potec.store.database import open_database
from potec_client import Action as ClientAction
from potec_client import Client
from potec_service.decisions.inputs import DecisionInput
from potec_service.models import reloader
from tests.support.filters import having, stocked
from tests.support.in_process import problem, service_client
from tests.support.models import small_model
from tests.support.server import serving, wait_for

IN_STOCK = {"in_stock": True}


def slate(client, **fields):
    answer = client.post("/v1/slates", json={"context": {}, "count": 50} | fields)
    assert answer.status_code == 200, answer.text
    return answer.json()


def names(answer):
    return {decision["action"] for decision in answer["decisions"]}


def patch(client, **features_by_id):
    return client.patch(
        "/v1/actions", json={"actions": [{"action": a, "features": f} for a, f in features_by_id.items()]}
    )


def test_filters_and_patches_with_and_without_a_model(db, database_url):
    catalogue.put(db, stocked())
    in_stock = {action.action for action in stocked() if action.features["in_stock"]}
    with service_client(database_url) as client:
        assert names(slate(client, filter=IN_STOCK)) == in_stock
        changed = patch(client, a0={"in_stock": True, "kind": None, "size": {"eu": 42}}, a1={"in_stock": False}, b={})
        assert changed.json() == {"catalogue_version": 2, "ignored": ["b"]}
        assert patch(client, a0={"size": {"uk": 8}}).json()["catalogue_version"] == 3
        assert patch(client, a0={"size": {"uk": 8}}).json()["catalogue_version"] == 3
        features = {"price": 0, "in_stock": True, "size": {"eu": 42, "uk": 8}}
        assert client.get("/v1/actions/a0").json() == {"action": "a0", "features": features}
        assert "PUT /v1/actions" in problem(patch(client, b={}), 404)
        problem(client.get("/v1/actions/b"), 404)

        model = models.save(db, small_model(stocked()), TrainingSummary(), "live")
        client.reload()
        client.post("/v1/events", json={"subject": "u", "action": "a2"})
        request = {"filter": IN_STOCK, "exclude": ["a4"], "subject": "u", "exclude_seen": True, "slate_id": "s"}
        answer = slate(client, return_features=True, **request)
        assert names(answer) == in_stock - {"a1", "a2", "a4"} | {"a0"}
        assert {each["action"]: each["features"] for each in answer["decisions"]}["a0"] == features
        logged = client.get("/v1/decisions/s:2").json()
        assert (logged["filter"], logged["model"], len(logged["exclude"])) == (IN_STOCK, model, 3)

        # A retry keeps its answer, with the features of that time. Another filter is another request.
        patch(client, a0={"in_stock": False})
        client.reload()
        assert slate(client, return_features=True, **request) == answer
        problem(client.post("/v1/slates", json={"context": {}, "count": 50} | request | {"filter": {"price": 3}}), 409)

        inline = {"action": "new", "features": {"in_stock": "true"}}
        answer = slate(client, filter=IN_STOCK, candidates=["a0", "b", inline], return_features=True)
        assert [(each["features"], each["propensity"]) for each in answer["decisions"]] == [(inline["features"], 1)]

        def refusal(record):
            return problem(client.post("/v1/decisions", json={"context": {}, "filter": record}), 422)

        assert "filter: '$near' is not an operator" in refusal({"price": {"$near": 1}})
        assert "Did you mean 'in_stock'?" in refusal({"instock": True})
        assert "none passes the `filter`" in refusal({"price": -1})
        assert "'instock', which no action has" in slate(client, filter={"instock": {"$ne": False}})["warnings"][0]

        # What a killed import left behind is cleared, and never published.
        with pytest.raises(KeyError), catalogue.new_version(db, lambda: 0) as draft:
            draft.put([Action("a7", {"half": "done"})])
            raise KeyError
        assert patch(client, a8={"price": 1}).json()["catalogue_version"] == 5
        assert client.get("/v1/actions/a7").json()["features"] == stocked()[7].features


def test_the_digest_of_a_request_without_a_filter_is_the_released_one():
    assert DecisionInput({}, having({}, exclude=("a",))).digest() == "f80fb8f8b25cd25c3683af5d902f6dd0"


def test_stock_is_followed_while_a_model_loads(sqlite_url, monkeypatch):
    loading, may_finish = threading.Event(), threading.Event()
    load_shared = reloader.load_shared

    def slow_load(*arguments):
        loading.set()
        may_finish.wait(60)
        return load_shared(*arguments)

    monkeypatch.setattr(reloader, "load_shared", slow_load)
    with open_database(sqlite_url) as db, service_client(sqlite_url, reload_seconds=0.2) as client:
        catalogue.put(db, stocked())
        model = models.save(db, small_model(stocked()), TrainingSummary(), "live")
        assert loading.wait(60)
        catalogue.merge(db, [Action("a1", {"in_stock": False})])
        wait_for(lambda: client.service.decider.reloader.split.live.catalogue_version == 2)
        assert "a1" not in names(slate(client, filter=IN_STOCK))
        may_finish.set()
        wait_for(lambda: client.service.decider.reloader.split.live.model == model)
        assert "a1" not in names(slate(client, filter=IN_STOCK))


def test_two_workers_lose_no_patch_and_both_stop_serving_what_is_sold_out(db, database_url):
    catalogue.put(db, stocked())
    with serving(database_url, workers=2, reload_seconds=0.5) as server, Client(server.url, timeout=60) as client:

        def change(number):
            sold_out = ClientAction(f"a{number}", {"in_stock": number == 39})
            return client.patch_actions([ClientAction("a0", {f"f{number}": number}), sold_out])

        with ThreadPoolExecutor(8) as pool:
            assert not any(pool.map(change, range(40)))
        assert client.read_action("a0").features.items() >= {f"f{n}": n for n in range(40)}.items()

        def answers():
            with Client(server.url, timeout=60) as fresh:
                return fresh.slate({}, 5, filter=IN_STOCK, return_features=True).decisions

        wait_for(lambda: all([each.action for each in answers()] == ["a39"] for _ in range(6)))
        assert client.decide({}, filter={"kind": {"$in": {"k4"}}}, return_features=True).features["kind"] == "k4"

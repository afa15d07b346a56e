import uuid

import pytest

from potec_client import Client
from tests.service.http.personalizer.clients import REFUSALS, Preview, Stable, status_and_code
from tests.support.server import serving

KEY = {"Ocp-Apim-Subscription-Key": "api"}
ACTIONS = [{"id": name, "features": [{"size": n}]} for n, name in enumerate(["pasta", "salad", "soup", "juice"])]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It starts from an empty database."""
    url = f"sqlite:///{tmp_path_factory.mktemp('personalizer') / 'potec.db'}"
    with serving(url, api_key="api", admin_key="admin", reward_window_seconds=0) as server:
        yield server


@pytest.fixture(params=[Stable, Preview])
def client(request, server):
    client = request.param(server.url, "api")
    with client.client:
        yield client


def logged(server, event_id):
    with Client(server.url, "admin", timeout=60) as reader:
        return reader.log(event_id)


def refusal(call, *arguments):
    with pytest.raises(REFUSALS) as caught:
        call(*arguments)
    return status_and_code(caught.value)


def test_the_chosen_action_is_first_and_excluded_ones_have_no_chance(client):
    answer = client.rank({"actions": ACTIONS, "excludedActions": ["pasta", "not offered"]})

    assert answer["ranking"][0]["id"] == answer["rewardActionId"]
    assert answer["ranking"][-1] == {"id": "pasta", "probability": 0}
    assert [entry["probability"] for entry in answer["ranking"]] == [1 / 3, 1 / 3, 1 / 3, 0]


def test_features_are_merged_and_logged_with_the_reward(client, server):
    context = [
        {"user": {"tier": "gold", "_email": "x"}, "tag": "a"},
        {"user": {"taste": [0.5, 1]}, "tag": "b", "_n": 1},
    ]
    answer = client.rank({"contextFeatures": context, "actions": ACTIONS})
    client.reward(answer["eventId"], 0.75)

    log = logged(server, answer["eventId"])
    assert log["context"] == {"user": {"tier": "gold", "taste": [0.5, 1]}, "tag": ["a", "b"]}
    assert (log["action"], log["propensity"], log["reward"]) == (answer["rewardActionId"], 0.25, 0.75)
    assert log["candidates"][2] == {"action": "soup", "features": {"size": 2}}


@pytest.mark.parametrize("form", ["shop/{}/1", "{}/reward", "{}/activate", "/{}//", "{} 50%25 é?#", "{:x<256}"])
def test_a_deferred_event_with_any_id_is_learned_from_once_activated(client, server, form):
    event_id = form.format(uuid.uuid4().hex)
    assert client.rank({"actions": ACTIONS, "eventId": event_id, "deferActivation": True})["eventId"] == event_id
    client.reward(event_id, 1)
    assert logged(server, event_id)["unfit"] == "deferred"

    client.activate(event_id)
    log = logged(server, event_id)
    assert (log.get("unfit"), log["reward"]) == (None, 1)


def test_a_repeated_rank_gets_the_same_answer_and_a_changed_one_is_refused(client):
    body = {"actions": ACTIONS, "eventId": uuid.uuid4().hex}
    first = client.rank(body)

    assert [client.rank(body) for _ in range(5)] == [first] * 5
    assert refusal(client.rank, body | {"actions": ACTIONS[1:]}) == (400, "InvalidRankRequest")


def test_the_clients_read_our_refusals(client, server):
    everything = [action["id"] for action in ACTIONS]

    assert refusal(client.rank, {"actions": ACTIONS, "excludedActions": everything}) == (400, "InvalidRankRequest")
    assert refusal(client.reward, "never-ranked", 1) == (404, "ResourceNotFound")
    assert refusal(client.activate, "never-ranked") == (404, "ResourceNotFound")
    assert refusal(type(client)(server.url, "wrong").rank, {"actions": ACTIONS}) == (401, "Unauthorized")


def test_a_route_that_is_not_supported_says_so(server):
    with pytest.raises(REFUSALS, match="rank, reward and activate") as caught:
        Preview(server.url, "api").client.rank_multi_slot({"actions": ACTIONS, "slots": []})

    assert status_and_code(caught.value) == (404, "ResourceNotFound")


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({}, "actions"),
        ({"actions": "soup"}, "actions"),
        ({"actions": ["soup"]}, "actions[0]"),
        ({"actions": [{"features": []}]}, "actions[0].id"),
        ({"actions": ACTIONS + ACTIONS[:1]}, "same"),
        ({"actions": [{"id": "a", "features": [3]}]}, "actions[0].features[0]"),
        ({"actions": ACTIONS, "contextFeatures": {"a": 1}}, "contextFeatures"),
        ({"actions": ACTIONS, "excludedActions": [None]}, "excludedActions"),
        ({"actions": ACTIONS, "eventId": "a\0"}, "eventId"),
        ({"actions": ACTIONS, "deferActivation": "yes"}, "deferActivation"),
    ],
)
def test_a_bad_rank_request_is_told_its_fault(server, body, named):
    answer = server.http.post("/personalizer/v1.0/rank", json=body, headers=KEY)

    assert (answer.status_code, answer.json()["error"]["code"]) == (400, "InvalidRankRequest")
    assert named in answer.json()["error"]["message"]


@pytest.mark.parametrize("body", [b"", b"1", b"{}", b'{"value": "high"}', b'{"value": NaN}', b'{"value": 1e999}'])
def test_a_bad_reward_is_refused(server, body):
    answer = server.http.post("/personalizer/events/any/reward", content=body, headers=KEY)

    assert (answer.status_code, answer.json()["error"]["code"]) == (400, "InvalidRewardRequest")


def test_an_impossible_id_cannot_be_activated(server):
    answer = server.http.post(f"/personalizer/events/{'x' * 2000}/activate", headers=KEY)

    assert (answer.status_code, answer.json()["error"]["code"]) == (400, "InvalidEventIdToActivate")


def test_an_oversized_body_is_refused(server):
    answer = server.http.post("/personalizer/rank", content=b" " * (40 * 2**20), headers=KEY)

    assert (answer.status_code, answer.json()["error"]["code"]) == (400, "PayloadSizeExceeded")


def test_field_names_are_read_in_any_case(server):
    body = {"Actions": [{"Id": "a", "Features": []}, {"Id": "b"}], "ExcludedActions": ["a"], "EventId": "dotnet"}
    answer = server.http.post("/personalizer/v1.0/rank", json=body, headers=KEY).json()

    assert (answer["eventId"], answer["ranking"][0]) == ("dotnet", {"id": "b", "probability": 1})


@pytest.mark.parametrize("version", ["v1.1-preview.1", "v1.1-preview.3", "v2", "2022-09-01-preview"])
def test_any_version_of_the_api_is_answered(server, version):
    base, event_id = f"/personalizer/{version}", f"{version}/events/1"
    rank = {"actions": ACTIONS, "eventId": event_id, "deferActivation": True}

    assert server.http.post(f"{base}/rank", json=rank).status_code == 401
    assert server.http.post(f"{base}/rank", json=rank, headers=KEY).status_code == 201
    assert server.http.post(f"{base}/events/{event_id}/reward", json={"value": 2}, headers=KEY).status_code == 204
    assert server.http.post(f"{base}/events/{event_id}/activate", headers=KEY).status_code == 204
    assert server.http.post(f"{base}/multislot/rank", json=rank, headers=KEY).status_code == 404
    log = logged(server, event_id)
    assert (log.get("unfit"), log["reward"]) == (None, 2)
    assert version not in server.http.get("/metrics", headers={"Authorization": "Bearer admin"}).text

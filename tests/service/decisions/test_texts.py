"""A service whose model reads texts, though it has neither POTEC_TEXT_MODEL nor the folder that it named."""

import gc
import shutil
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from potec.checking import check_action
from potec.features.transformer import Transformer
from potec.findings import TrainingSummary
from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.settings import Settings
from potec.store import catalogue, models
from potec.store.database import open_database
from potec_trainer.methods.options import Options
from potec_trainer.run import train
from tests.support.in_process import service_client
from tests.support.storing import import_records
from tests.support.text_models import TRAINED_TOPICS, article, help_desk_logs, help_desk_model, write_text_model
from tests.support.traffic import stock, stored_logs


@pytest.fixture
def encoded(monkeypatch):
    """How often each text has been encoded."""
    gc.collect()  # A text model that is still in memory would not be watched.
    counts, vector = Counter(), Transformer.vector
    monkeypatch.setattr(Transformer, "vector", lambda self, text: counts.update([text]) or vector(self, text))
    return counts


def go_live(url):
    with open_database(url) as db:
        models.save(db, help_desk_model(), TrainingSummary(), "live")
    gc.collect()


def ask(client, question, **body):
    response = client.post("/v1/decisions", json={"context": {"question": question}} | body)
    assert response.status_code == 200, response.text
    return response.json()


def test_a_training_encodes_each_text_once_and_its_model_is_served_from_the_database(sqlite_url, tmp_path, encoded):
    folder = write_text_model(tmp_path / "encoder")
    settings = Settings(_env_file=None, text_model=str(folder), promotion="always")
    with open_database(sqlite_url) as db:
        catalogue.put(db, [check_action(article(topic)) for topic in TRAINED_TOPICS])
        import_records(db, tmp_path, help_desk_logs(400), now=1e9)
        stored = train(db, settings, Options(method="regression"))
    assert stored.summary.estimate is not None
    assert len(encoded) > 300 and set(encoded.values()) == {1}

    shutil.rmtree(folder)
    gc.collect()
    encoded.clear()
    with service_client(sqlite_url) as client:
        assert ask(client, "ck cl")["model"] == stored.model
    assert encoded == {"ck cl": 1}


def test_new_and_inline_actions_are_encoded_once_and_their_decisions_replay(database_url, encoded):
    go_live(database_url)
    encoded.clear()
    with service_client(database_url, exploration=0.01) as client:
        for topic in "uv":
            assert client.put("/v1/actions", json={"actions": [article(topic)]}).status_code == 200
            client.reload()
        assert encoded == {"uy uz": 1, "vy vz": 1}
        added = [ask(client, f"uk u{synonym}")["action"] for synonym in "lmn" * 4]
        inline = [ask(client, "wk wl", candidates=["about-a", article("w"), article("x")])["action"] for _ in range(12)]
        assert added.count("about-u") > 6 and inline.count("about-w") > 6
        assert set(encoded.values()) == {1}

    with open_database(database_url) as db:
        runtime = Runtime(models.load(db, models.resolve(db, "live")))
        for log in stored_logs(database_url).values():
            policy = ModelPolicy(runtime, log.exploration, catalogue.changes(db, 0, log.catalogue_version))
            [choice] = policy.consider_logs([log])
            assert choice.decision_for(log.action).propensity == log.propensity


def test_a_slow_text_holds_up_no_other_request(sqlite_url, monkeypatch):
    started, released, vector = threading.Event(), threading.Event(), Transformer.vector

    def slow_vector(self, text):
        if text == "ak ak":
            started.set()
            assert released.wait(30)
        return vector(self, text)

    monkeypatch.setattr(Transformer, "vector", slow_vector)
    go_live(sqlite_url)
    with service_client(sqlite_url) as client, ThreadPoolExecutor(1) as caller:
        slow = caller.submit(ask, client, "ak ak")
        assert started.wait(30)
        for question in (None, "bk"):
            decision_id = ask(client, question)["decision_id"]
            assert client.post("/v1/rewards", json={"decision_id": decision_id, "reward": 1}).is_success
        assert not slow.done()
        released.set()
        assert slow.result()["action"]


def test_a_service_without_the_extra_keeps_its_model_and_says_why(sqlite_url, monkeypatch):
    stock(sqlite_url, 0)
    with service_client(sqlite_url) as client:
        before = ask(client, "ak")["model"]
        go_live(sqlite_url)
        monkeypatch.setitem(sys.modules, "tokenizers", None)
        client.reload()
        assert ask(client, "ak")["model"] == before
        assert "extra `text`" in client.service.decider.reloader.split.fault

import json

import pytest

from potec.findings import TrainingSummary
from potec.store import catalogue, models
from potec.store.database import open_database
from tests.support.models import model_with_terms, small_catalogue, small_model

CONTEXTS = '{"context": {"x": 1}}\n{"context": {"country": "fi"}, "candidates": ["a7"], "decision_id": 5}\n'


@pytest.fixture
def model(sqlite_url):
    with open_database(sqlite_url) as db:
        catalogue.put(db, small_catalogue())
        return models.save(db, small_model(), TrainingSummary(), "live")


def test_each_context_gets_a_decision_and_nothing_is_logged(potec, model):
    first, second = map(json.loads, potec("predict", "-", "--greedy", input=CONTEXTS).stdout.splitlines())
    assert first["model"] == model
    assert 0 < first["propensity"] <= first["cluster_propensity"] <= 1
    assert (second["decision_id"], second["action"], second["propensity"]) == ("5", "a7", 1)
    assert potec("export", "logs").stdout == ""


def test_a_records_time_decides_which_action_is_fresh(potec, sqlite_url):
    with open_database(sqlite_url) as db:
        catalogue.put(db, small_catalogue())
        models.save(db, model_with_terms(age_weight=100.0), TrainingSummary(), "live")
    asked = "".join(json.dumps({"context": {}, "time": time}) + "\n" for time in ("2026-01-01", "2025-12-22", "soon"))
    done = potec("predict", "-", "--greedy", input=asked, check=False)
    assert [json.loads(line)["action"] for line in done.stdout.splitlines()] == ["a0", "a10"]
    assert "line 3: time" in done.stderr


def test_a_bad_line_is_named(potec, model):
    done = potec("predict", "-", input=CONTEXTS + '{"context": {}, "candidates": ["gone"]}\n', check=False)
    assert done.returncode == 1
    assert "line 3: no action is eligible" in done.stderr


def test_a_field_that_the_model_never_met_gets_one_warning(potec, model):
    done = potec("predict", "-", input='{"context": {"x": 1, "country": "fi", "contry": "de"}}\n' * 30)
    (warning,) = done.stderr.splitlines()
    assert "'contry'" in warning and "nearest known name is 'country'" in warning
    assert len(done.stdout.splitlines()) == 30

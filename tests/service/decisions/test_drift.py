"""A renamed key, from the request to every place that tells of it."""

import html
import json

from prometheus_client import CollectorRegistry, Counter
from prometheus_client.parser import text_string_to_metric_families

from potec.findings import TrainingSummary
from potec.store import catalogue, models
from potec.store.database import open_database
from potec.store.recent_contexts import recent_contexts
from potec_service.monitoring.bounded_counter import MAX_LABEL_LENGTH, MAX_SERIES, OTHER, BoundedCounter
from potec_service.scratch import scratch_folder
from tests.support.in_process import service_client
from tests.support.models import small_catalogue, small_model
from tests.support.server import serving

GOOD = {"x": 1, "Country": "DE"}
RENAMED = {"x": 1, "county": "de"}
UNKNOWN = "The model does not know the field 'county'"
NEAREST = "The nearest known name is 'country'"
MISSING = "The field 'country' is missing"


def stock(database_url):
    with open_database(database_url) as db:
        catalogue.put(db, small_catalogue())
        models.save(db, small_model(), TrainingSummary(), "live")


def samples(text, name):
    families = text_string_to_metric_families(text)
    return {tuple(each.labels.values()): each.value for f in families for each in f.samples if each.name == name}


def test_a_renamed_key_shows_in_the_metrics_the_log_the_dashboard_and_evaluate(sqlite_url, potec):
    stock(sqlite_url)
    with serving(sqlite_url, workers=2, reward_window_seconds=0) as server:

        def send(context, count):
            for _ in range(count):
                answer = server.http.post("/v1/decisions", json={"context": context}, headers={"Connection": "close"})
                assert answer.status_code == 200

        send(GOOD, 60)
        assert "potec_field_warnings_total{" not in server.http.get("/metrics").text
        assert 'id="fields"' not in server.http.get("/").text and "differ from" not in server.log()
        send(RENAMED, 150)
        scraped, page, log = server.http.get("/metrics").text, html.unescape(server.http.get("/").text), server.log()
    assert samples(scraped, "potec_unknown_fields_total") == {("county",): 150}
    assert set(samples(scraped, "potec_field_warnings_total")) == {
        ("county", "country", "unknown_field"),
        ("country", "county", "missing_field"),
    }
    assert 1 <= log.count("Recent contexts differ") <= 4
    evaluation = " ".join(json.loads(potec("evaluate", "--json").stdout)["warnings"])
    for place in (log, page, evaluation):
        assert UNKNOWN in place and NEAREST in place and MISSING in place


def test_the_dashboard_shows_another_replicas_requests_as_text(database_url):
    stock(database_url)
    with service_client(database_url) as one, service_client(database_url) as other:
        one.post("/v1/slates", json={"context": GOOD | {"<b id=injected>": 1}, "count": 3})
        page = other.get("/").text
        assert recent_contexts(other.service.db, 10, 0) == [GOOD | {"<b id=injected>": 1}]
    assert "&lt;b id=injected&gt;" in page and "<b id=injected>" not in page


def test_workers_agree_on_a_bounded_set_of_labels_and_lose_no_count():
    registry = CollectorRegistry()
    counter = Counter("names", "", ["field"], registry=registry)
    with scratch_folder() as folder:
        workers = [BoundedCounter(counter, folder / "labels") for _ in range(3)]
        for n in range(300):
            workers[n % 3].count(f'{n}\n"\0{"x" * 200}')
    workers[0].count("after the folder has gone")
    counts = {each.labels["field"]: each.value for family in registry.collect() for each in family.samples}
    assert len(counts) == MAX_SERIES + 1 and counts[OTHER] == 301 - MAX_SERIES
    assert all(len(label) <= MAX_LABEL_LENGTH and label.isprintable() for label in counts)

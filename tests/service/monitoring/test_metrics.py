import pytest

from potec.store import runs
from tests.support.in_process import service_client


def test_a_dead_trainer_shows_in_the_metrics(sqlite_url):
    with service_client(sqlite_url) as client:
        assert "potec_last_training" not in client.get("/metrics").text
        with runs.recorded(client.service.db, lambda: 5.0):
            pass
        client.reload()
        assert "potec_training_failed 0.0" in client.get("/metrics").text
        with pytest.raises(MemoryError), runs.recorded(client.service.db, lambda: 9.0):
            raise MemoryError
        client.reload()
        lines = client.get("/metrics").text.splitlines()
    assert {"potec_training_failed 1.0", "potec_last_training_timestamp_seconds 5.0"} <= set(lines)


def test_routes_are_labelled_by_their_pattern_so_that_clients_cannot_add_series(sqlite_url):
    with service_client(sqlite_url) as client:
        for path in ("/v1/decisions/made-up", "/made-up", "/personalizer/made-up"):
            client.get(path)
        for version in ("v1.0", "v7-made-up"):
            client.post(f"/personalizer/{version}/rank")
        text = client.get("/metrics").text
    assert 'route="/personalizer/v1.0/rank"' in text and 'route="/personalizer/{version}/rank"' in text
    assert 'route="/v1/decisions/{decision_id}",status="404"' in text and "made-up" not in text

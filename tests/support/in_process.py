"""The service inside the test's own process, for tests that need no sockets."""

import contextlib

from fastapi.testclient import TestClient

from potec.settings import Settings
from potec_service.app import create_app
from potec_service.scratch import scratch_folder


@contextlib.contextmanager
def service_client(database_url, **settings):
    """It follows changes when `client.reload()` is called, not by the clock."""
    settings = {"reload_seconds": 3600, "write_timeout_seconds": 60} | settings
    settings = Settings(_env_file=None, database_url=database_url, **settings)
    with scratch_folder() as scratch, TestClient(create_app(settings, scratch), base_url="http://localhost") as client:
        client.service = client.app_state["service"]
        client.reload = client.service.reloaders.refresh
        yield client


def problem(response, status):
    """The detail of an error, once its shape has been checked."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status and response.json()["title"]
    return response.json()["detail"]

"""Forms that reach the dashboard at the same moment."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from potec.findings import TrainingSummary
from potec.store import models, registry
from tests.support.in_process import service_client
from tests.support.models import small_model


@pytest.fixture
def ids(db):
    model = small_model()
    return [models.save(db, model, TrainingSummary(), "live") for _ in range(4)]


@pytest.fixture
def post_together(database_url, monkeypatch):
    """Holds each request just before its transaction until all are there, and gives their statuses."""

    def post(change, forms):
        barrier, real = threading.Barrier(len(forms)), getattr(registry, change)

        def held(*arguments, **keywords):
            barrier.wait(timeout=60)
            return real(*arguments, **keywords)

        monkeypatch.setattr(registry, change, held)
        with service_client(database_url) as client, ThreadPoolExecutor(len(forms)) as pool:
            return list(pool.map(lambda form: client.post("/", data=form, follow_redirects=False).status_code, forms))

    return post


def test_clicks_on_roll_back_that_arrive_together_go_back_one_model(db, ids, post_together):
    statuses = post_together("rollback", [{"do": "rollback", "live": ids[-1]}] * 3)
    assert sorted(statuses) == [303, 409, 409]
    assert registry.routing(db).live == ids[-2]


def test_of_promotions_that_arrive_together_one_is_made(db, ids, post_together):
    statuses = post_together("promote", [{"do": "promote", "live": ids[-1], "model": model} for model in ids[:3]])
    assert sorted(statuses) == [303, 409, 409]
    assert registry.routing(db).live == ids[statuses.index(303)]

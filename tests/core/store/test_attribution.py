import math
from contextlib import closing

import pytest

from potec.records import Event
from potec.store import events, import_history, serving
from potec.store.attribution import Attribution, AttributionRules, attribute_import
from potec.store.database import open_database
from potec.store.driver_connection import DriverConnection
from potec.store.logs import RewardRules
from potec.store.serving_events import Events
from potec_service.writes.commit_loop import commit
from tests.support.event_rows import importing
from tests.support.storing import add_decision, drop_silently, stored, write_lines

RULES = Attribution({"default": AttributionRules({"click": 1, "purchase": "value"}, window=100)})


def write_of(*sent):
    return Events([(e.event_id, e.subject, e.action, e.type, e.value, e.time) for e in sent], RULES)


@pytest.fixture
def send(db):
    """Commits events as the service does, and gives the number of rewards that they earned."""
    with closing(DriverConnection(db)) as connection:
        yield lambda *sent: serving.commit(connection, [write_of(*sent)], lambda: True).event_rewards


def earned(db, aggregation="sum"):
    found = stored(db, RewardRules(aggregation=aggregation))
    return {log.decision_id: log.reward for log in found if log.reward_source == "sent"}


def purchase(value, event_id=None, time=1000, action="a"):
    return Event("u", action, "purchase", value, time, event_id)


def test_an_event_rewards_the_latest_earlier_decision_of_its_subject_and_action(db, send):
    add_decision(db, "latest", subject="u", time=950)
    add_decision(db, "older", subject="u", time=940)
    add_decision(db, "later", subject="u", time=1001)
    add_decision(db, "never shown", subject="u", time=960, deferred=True)
    add_decision(db, "of another", subject="v", time=970)
    add_decision(db, "too old", subject="u", time=899, action="b")
    add_decision(db, "not yet activated", subject="u", time=900, action="c", deferred=True)

    assert send(purchase(24.9), purchase(5, action="b"), purchase(7, action="c")) == 2
    assert send(Event("u", "a", "Click", time=990), Event("u", "a", "view", time=990), purchase(None)) == 1

    assert earned(db) == {"latest": 25.9, "not yet activated": 7}
    assert (earned(db, "first")["latest"], earned(db, "last")["latest"]) == (1, 24.9)


def test_a_repeated_event_counts_once_and_a_batch_keeps_its_order(db, send):
    add_decision(db, "d", subject="u", time=950)
    assert send(purchase(1, "z"), purchase(2), purchase(4, "z"), purchase(8, "b"), purchase(2)) == 4
    add_decision(db, "newer", subject="u", time=960)
    assert send(purchase(16, "z"), purchase(16, "b")) == 0
    assert [event.value for event in events.read(db)] == [1, 2, 8, 2]
    assert earned(db) == {"d": 13}


def test_imported_events_earn_with_their_import_and_an_undo_takes_that_back(db, send):
    add_decision(db, "d", subject="u", time=950)
    with importing(db, [purchase(1, "early"), purchase(2, "late"), purchase(4), purchase(None)]) as running:
        assert attribute_import(db, RULES, running.key, running.after_key) == (3, 1)
        assert earned(db) == {}
        send(purchase(8, "early"))
        assert earned(db) == {"d": 8}
    add_decision(db, "newer", subject="u", time=960)
    send(purchase(16, "late"))
    assert earned(db) == {"d": 14}

    import_history.undo(db, running.key)

    assert [(event.event_id, event.value) for event in events.read(db)] == [("early", 8), ("late", 2)]
    assert earned(db) == {"d": 10}


def test_the_import_command_follows_the_settings(potec, sqlite_url, tmp_path):
    bought = {"subject": "u", "action": "a", "type": "purchase", "time": 1000}
    file = write_lines(tmp_path / "events.jsonl", [bought | {"value": 3}, bought | {"time": "2999-01-01"}])
    env = {"POTEC_EVENT_REWARDS": '{"purchase": "value"}'}
    with open_database(sqlite_url) as db:
        add_decision(db, "d", subject="u", time=950)
        told = potec("import", "events", file, env=env).stderr
        assert "rewards 1 of the events with their value" in told and "in the future (1)" in told
        potec("import", "events", file, env=env)
        assert earned(db) == {"d": 3}


@pytest.mark.parametrize("table", ["events", "rewards"])
def test_a_row_that_the_database_drops_in_silence_is_not_acknowledged(db, send, table):
    add_decision(db, "d", subject="u", time=950)
    send(purchase(1, "known"))
    drop_silently(db, "INSERT", table)
    batch = [write_of(purchase(1, "known")), write_of(purchase(1, "new")), write_of(purchase(1))]
    with closing(DriverConnection(db)) as connection:
        assert commit(connection, batch, math.inf).outcomes == [True, "failed", "failed"]
    assert len(list(events.read(db))) == 1

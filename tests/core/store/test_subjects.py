from contextlib import closing

import numpy as np
import pytest

from potec.history import MAX_HISTORY
from potec.likings import is_liking
from potec.records import Event
from potec.store import pruning, runs, subjects
from potec.store.read_connection import ReadConnection
from tests.support.event_rows import add_events, importing
from tests.support.storing import RULES

SUBJECTS = ["u", "007", 'it\'s "100%" \\ :before', "päivä\n日本"]


@pytest.fixture
def connection(db):
    with closing(ReadConnection(db)) as connection:
        yield connection


def test_the_query_agrees_with_is_liking(db, connection):
    rng = np.random.default_rng(0)
    types = ["view", "Rating", "rating", "DISLIKE", "refund", "purchase"]
    values = [None, 1.0, 3.5, 4.0]
    draws = rng.integers([len(SUBJECTS), 90, len(types), len(values), 30], size=(400, 5)).tolist()
    stored = [Event(SUBJECTS[s], f'"ä{a}', types[t], values[v], float(time)) for s, a, t, v, time in draws]
    add_events(db, stored)

    known = subjects.read_batch(connection, [*SUBJECTS, "stranger"], [*SUBJECTS, "stranger"], 3.5)

    assert known.histories["stranger"] == known.seen["stranger"] == subjects.seen(db, "stranger") == []
    for subject in SUBJECTS:
        own = sorted((event for event in stored if event.subject == subject), key=lambda event: event.time)
        liked = [event for event in own if is_liking(event, 3.5)]
        assert len(liked) > MAX_HISTORY
        assert known.histories[subject] == [event.action for event in liked][-MAX_HISTORY:]
        assert known.histories[subject] == subjects.history(db, subject, 3.5)
        assert known.seen[subject] == subjects.seen(db, subject) == sorted({event.action for event in own})
        assert subjects.history(db, subject, 3.5, before=5) == [event.action for event in liked if event.time < 5]
        assert subjects.seen(db, subject, before=5) == sorted({event.action for event in own if event.time < 5})


def test_the_work_for_one_subject_of_a_batch_is_bounded(db, connection):
    skipped = [Event("u", f"a{n}", "skip", time=2) for n in range(subjects.MAX_SCANNED_EVENTS)]
    add_events(db, [Event("u", "liked", time=1), *skipped])
    assert subjects.read_batch(connection, ["u"], ["u"], 3) == ({"u": []}, {})
    assert len(subjects.seen(db, "u")) == len(skipped) + 1


def test_imported_events_count_once_their_import_has_finished(db, connection):
    with importing(db, [Event("u", "a", time=1)]):
        assert subjects.read_batch(connection, ["u"], ["u"], 3) == ({"u": []}, {"u": []})
    assert subjects.read_batch(connection, ["u"], ["u"], 3) == ({"u": ["a"]}, {"u": ["a"]})


def test_new_events_are_a_reason_to_train(db):
    add_events(db, [Event("u", "a", time=1)] * 3)
    assert (runs.new_rows(db, RULES, 10, 100), runs.new_rows(db, RULES, 10, 2)) == (3, 2)
    with importing(db, [Event("u", "b", time=1)] * 2, now=30), runs.recorded(db, lambda: 20):
        add_events(db, [Event("u", "c", time=1)])
    assert runs.new_rows(db, RULES, 40, 100) == 3
    with runs.recorded(db, lambda: 50):
        pass
    assert runs.new_rows(db, RULES, 60, 100) == 0


def test_events_are_pruned_only_when_asked(db):
    add_events(db, [Event("u", "old", time=5), Event("u", "new", time=50)])
    pruning.prune(db, 10)
    assert pruning.prune_events(db, 10, dry_run=True) == pruning.prune_events(db, 10) == 1
    assert subjects.seen(db, "u") == ["new"]

import itertools
import random

import pytest

from potec.records import Action, Eligibility
from potec.store import bulk, catalogue
from potec.store.catalogue import Outcome
from tests.support.storing import add_decision

A, B, C = Action("a", {"x": 1, "y": 2}), Action("b", {}, "shoes"), Action("c")


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CHUNK_ROWS", 2)
    monkeypatch.setattr(catalogue, "_CHUNK_ROWS", 3)


def by_id(actions):
    return {action.action: action for action in actions}


def test_putting_adds_and_updates_and_replacing_retires_the_rest(db):
    assert (catalogue.current_version(db), catalogue.ids(db)) == (0, [])
    assert catalogue.put(db, [A, B]) == Outcome(1, added=2)
    assert catalogue.put(db, [Action("a", {"x": True, "y": 2}), C]) == Outcome(2, added=1, updated=1)
    assert catalogue.put(db, [B], replace=True) == Outcome(3, unchanged=1, retired=2)
    assert list(catalogue.read(db)) == [B]
    assert list(catalogue.read(db, 1)) == [A, B]


def test_a_change_that_changes_nothing_makes_no_version(db):
    catalogue.put(db, [A])
    assert catalogue.put(db, [Action("a", {"y": 2, "x": 1})]) == Outcome(1, unchanged=1)
    assert catalogue.remove(db, ["unknown"]) == Outcome(1)


def test_every_version_and_every_difference_can_be_read_back(db):
    rng, expected = random.Random(0), {0: {}}
    for _ in range(12):
        now = dict(expected[max(expected)])
        actions = [Action(rng.choice("abcdefg"), {"x": rng.randrange(2)}) for _ in range(5)]
        if (kind := rng.random()) < 0.3:
            outcome = catalogue.remove(db, [action.action for action in actions])
            now = {name: action for name, action in now.items() if name not in by_id(actions)}
        else:
            outcome = catalogue.put(db, actions, replace=kind > 0.8)
            now = ({} if kind > 0.8 else now) | by_id(actions)
        expected[outcome.version] = now
    history = list(catalogue.history(db))
    for version, actions in expected.items():
        assert sorted(catalogue.ids(db, version)) == sorted(actions)
        assert by_id(catalogue.read(db, version)) == actions
        assert by_id(a for a, added, retired in history if added <= version < (retired or 99)) == actions
    assert all(added != retired for _, added, retired in history)
    for since, until in itertools.product(expected, repeat=2):
        changes = catalogue.changes(db, since, until)
        assert set(changes.removed) == expected[since].keys() - expected[until].keys()
        kept = {name: action for name, action in expected[since].items() if name not in changes.removed}
        assert kept | by_id(changes.put) == expected[until]


def test_a_half_written_version_is_never_seen_and_leaves_no_trace(db):
    catalogue.put(db, [A, B])

    def failing():
        yield from [Action("a"), C, Action("d")]
        assert list(catalogue.history(db)) == [(A, 1, None), (B, 1, None)]
        assert list(catalogue.read(db)) == [A, B]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        catalogue.put(db, failing())
    assert catalogue.put(db, [Action("e")]) == Outcome(2, added=1)
    assert list(catalogue.read(db)) == [A, B, Action("e")]


def test_without_a_catalogue_the_logged_actions_are_one_with_their_latest_features(db):
    add_decision(db, "1", action="a", eligibility=Eligibility((Action("a", {"x": 0}), C)))
    add_decision(db, "2", action="a", eligibility=Eligibility((A, C)), cluster="7", cluster_map="learned")
    add_decision(db, "3", action="b", cluster="shoes")
    assert catalogue.imply_from_logs(db) == catalogue.imply_from_logs(db) == 1
    assert list(catalogue.read(db)) == [A, B]
    add_decision(db, "4", action="a")
    assert catalogue.imply_from_logs(db) == 1


def test_a_first_change_adds_to_the_logged_actions_and_later_logs_add_nothing(db):
    add_decision(db, "1", action="c")
    catalogue.put(db, [A])
    add_decision(db, "2", action="b")
    catalogue.imply_from_logs(db)
    assert catalogue.ids(db) == ["c", "a"]


def test_a_first_removal_is_from_the_logged_actions_and_lasts(db):
    add_decision(db, "1", action="a")
    add_decision(db, "2", action="b")
    assert catalogue.remove(db, ["a"]).retired == 1
    catalogue.imply_from_logs(db)
    assert catalogue.ids(db) == ["b"]


def test_a_catalogue_that_equals_the_implied_one_still_counts_as_given(db):
    add_decision(db, "1", action="c")
    catalogue.put(db, [C])
    assert catalogue.was_given(db)

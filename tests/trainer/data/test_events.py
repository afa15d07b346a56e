import numpy as np
import pytest

from potec.records import Event, Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.splitting import units


def taken(data):
    return "".join(data.actions.ids[action] for action in data.events.action)


def in_order(subject, actions):
    return [Event(subject, action, time=float(time)) for time, action in enumerate(actions)]


def test_a_subjects_events_are_put_in_order_of_time_and_then_of_arrival():
    given = [Event("u", "c", time=2), Event("v", "d", time=1), Event("u", "b", time=1), Event("u", "a", time=1)]
    assert taken(from_records([], events=given)) == "bacd"


@pytest.mark.parametrize(
    ("ratings", "setting", "liked"),
    [((0.5, 2.5, 3, 5), None, "cd"), ((1, 5, 6, 10), None, "cd"), ((0, 0, 1, 1), None, "cd"), ((1, 3, 4, 5), 5, "d")],
)
def test_a_low_rating_is_no_liking_on_any_usual_scale(ratings, setting, liked):
    given = [Event("u", action, "rating", value) for action, value in zip("abcd", ratings, strict=True)]
    data = from_records([], events=[*given, Event("u", "e", "Return")], min_rating=setting)
    assert (taken(data), data.events.dislikes) == (liked, 5 - len(liked))


def test_a_row_with_a_subject_gets_the_history_of_its_time_unless_it_has_one():
    logs = [
        Log({}, "z", 0, 0.5, time=2.0, subject="u"),
        Log({"history": ["z"]}, "z", 0, 0.5, time=2.0, subject="u"),
        Log({}, "z", 0, 0.5, time=2.0, subject="stranger"),
        Log({}, "z", 0, 0.5, subject="u"),
        Log({}, "z", 0, 0.5, time=2.0),
    ]
    data = from_records(logs, events=[*in_order("v", "xy"), *in_order("u", "abcd")])
    assert [log.context.get("history") for log in data.logs(np.arange(5))] == [["a", "b"], ["z"], [], [], None]


@pytest.mark.parametrize(
    "log",
    [Log({}, "a", 1, 0.5, time=2.5, subject="u"), Log({"history": ["a", "b", "c"]}, "a", 1, 0.5)],
    ids=["by its subject", "by its history"],
)
def test_the_event_that_may_be_a_rows_reward_is_kept_from_the_events_model(log):
    assert taken(from_records([log], events=[*in_order("u", "abcdaea"), *in_order("v", "ba")])) == "abcdeaba"


def test_a_subjects_rows_are_held_out_together_unless_it_stands_for_many_people():
    subjects = [f"u-{row // 2}" for row in range(40)] + ["anonymous"] * 20
    logs = [Log({"x": row}, "a", row % 2, 1.0, subject=subject) for row, subject in enumerate(subjects)]
    unit = units(from_records(logs))
    assert (unit[:40:2] == unit[1:40:2]).all() and len(set(unit.tolist())) == 40

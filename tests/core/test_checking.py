import math
from datetime import date

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from potec import checking
from potec.checking import FieldError, check_action, check_eligibility, check_id, check_log, check_object, check_time
from potec.records import Action, Eligibility, Log

GOOD = {"context": {"x": 1}, "action": "a", "reward": 1, "propensity": 0.5}


def nested(depth):
    return {"x": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(("value", "text"), [(42, "42"), (42.0, "42"), ("007", "007"), (1.5, "1.5"), (" é ", " é ")])
def test_an_id_is_text(value, text):
    assert check_id(value, "action") == text


@pytest.mark.parametrize("value", [None, "", True, [], {}, math.nan, 1e22, "a\0", "\ud800", "x" * 1025, "é" * 513])
def test_what_cannot_be_stored_or_read_exactly_is_no_id(value):
    with pytest.raises(FieldError, match=r"^action: "):
        check_id(value, "action")


@pytest.mark.parametrize(
    ("change", "field", "cause"),
    [
        ({"propensity": None}, "propensity", "is missing"),
        ({"propensity": 0}, "propensity", "above 0"),
        ({"propensity": 1.01}, "propensity", "at most 1"),
        ({"propensity": math.nan}, "propensity", "not nan"),
        ({"propensity": True}, "propensity", "finite number"),
        ({"reward": None}, "reward", "is missing"),
        ({"reward": math.inf}, "reward", "finite number"),
        ({"reward": 10**400}, "reward", "finite number"),
        ({"reward": "1_0"}, "reward", "finite number"),
        ({"context": [1]}, "context", "JSON object"),
        ({"context": {"a": {"b": [1, math.nan]}}}, "context.a.b", "finite number"),
        ({"context": {"a": "\ud800"}}, "context.a", "Unicode"),
        ({"context": {1: 2}}, "context", "key that is not text"),
        ({"context": {"day": date(2024, 1, 1)}}, "context.day", "JSON value"),
        ({"context": nested(33)}, "context", "nested more than 32"),
        ({"context": nested(400)}, "context", "nested more than 32"),
        ({"context": {"x": "y" * checking.MAX_OBJECT_BYTES}}, "context", "larger than"),
        ({"weight": 0}, "weight", "above 0"),
        ({"position": 0}, "position", "counts from 1"),
        ({"position": 2**31}, "position", "whole number"),
        ({"time": "soon"}, "time", "such as"),
        ({"time": "0001-01-01T00:00:00+05:00"}, "time", "such as"),
        ({"time": "9999-12-31T23:59:59.999999"}, "time", "such as"),
        ({"cluster_propensity": 0.1}, "cluster_propensity", "below the propensity"),
        ({"candidates": ["b"]}, "candidates", "does not list the chosen"),
        ({"candidates": "a"}, "candidates", "a list"),
        ({"candidates": ["a", {"features": {}}]}, "candidates[1].action", "is missing"),
        ({"exclude": ["a"]}, "exclude", "lists the chosen"),
        ({"exclude": ["b", None]}, "exclude[1]", "is missing"),
        ({"unfit": "yes"}, "unfit", "one of"),
    ],
)
def test_a_bad_log_is_refused_by_field_and_cause(change, field, cause):
    with pytest.raises(FieldError) as caught:
        check_log(GOOD | change)
    assert caught.value.field == field
    assert cause in caught.value.cause


def test_numbers_may_be_spelt_and_a_reward_may_be_true():
    record = {"context": {}, "action": 7, "reward": True, "propensity": "0.5", "weight": "2", "position": 3.0}
    assert check_log(record) == Log({}, "7", 1.0, 0.5, weight=2.0, position=3)


@pytest.mark.parametrize(
    "value",
    ["2024-03-01T12:00:00Z", "2024-03-01 13:00+01:00", "2024-03-01T12:00:00.0000000", 1709294400, "1709294400000"],
)
def test_every_spelling_of_a_moment_is_the_same_time(value):
    assert check_time(value) == 1709294400


def test_eight_digits_of_text_are_a_date_where_they_can_be():
    assert check_time("20240301") == check_time("2024-03-01")


def test_any_json_within_the_limits_is_a_context():
    context = {"a": None, "nul": "\0", "deep": nested(31), "many": [[1]] * 100, "huge": 10**30}
    assert check_object(context, "context") == context | {"huge": 1e30}


def test_eligibility_takes_ids_and_action_records():
    assert check_eligibility({"exclude": []}) is None
    assert check_eligibility({"candidates": []}) == Eligibility(())
    assert check_eligibility({"candidates": [1, {"action": "b", "cluster": 2}], "exclude": [3]}) == Eligibility(
        ("1", Action("b", {}, "2")), ("3",)
    )


_TEXT = st.text(st.characters(), max_size=4)
_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_TEXT | st.just("action"), inner, max_size=3),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from(sorted(checking.LOG_FIELDS | {"features"})), _JSON)
def test_any_value_in_any_field_is_storable_or_refused_in_storable_words(field, value):
    for check in (check_log, check_action):
        try:
            checked = check(GOOD | {field: value})
        except FieldError as error:
            checked = str(error)
        assert orjson.dumps(checked)


@pytest.mark.parametrize(("group", "stored"), [("control", "control"), ("B", None), ({"test": 7}, None)])
def test_a_group_of_the_logs_own_is_passed_over(group, stored):
    log = checking.check_log({"context": {}, "action": "a", "reward": 1, "propensity": 0.5, "group": group})
    assert log.group == stored

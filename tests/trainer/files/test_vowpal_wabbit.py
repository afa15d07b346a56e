import json

import pytest

TEA = {"action": "tea", "features": {"hot": "yes"}}
JUICE = {"action": "juice", "features": {"hot": "no"}}
EVENT = {
    "_label_cost": -2,
    "_label_probability": 0.2,
    "_label_Action": 2,
    "_labelIndex": 1,
    "EventId": "e/1",
    "Timestamp": "2024-01-02T03:04:05.1230000Z",
    "a": [2, 1],
    "p": [0.2, 0.8],
    "c": {
        "FromUrl": [{"weather": "rain"}, {"user": {"age": 3, "_mail": "x"}}],
        "_multi": [
            {"_tag": "tea", "i": {"constant": 1, "id": "tea"}, "j": [{"hot": "yes"}]},
            {"i": {"constant": 1, "id": "juice"}, "j": [{"hot": "no"}]},
        ],
    },
}
LOG = {
    "context": {"weather": "rain", "user": {"age": 3}},
    "candidates": [TEA, JUICE],
    "action": "juice",
    "reward": 2,
    "propensity": 0.2,
    "decision_id": "e/1",
    "time": "2024-01-02T03:04:05.1230000Z",
}


def event(*without, **changes):
    return json.dumps({key: value for key, value in (EVENT | changes).items() if key not in without}) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        event(),
        event("_labelIndex"),
        event("_labelIndex", "_label_Action", "_label_probability"),
        event("a", "p"),
        json.dumps([EVENT], indent=1),
    ],
    ids=range(5),
)
def test_dsjson_becomes_a_log_with_its_candidates(files, content):
    assert files.records(content) == [LOG]


def test_dropped_rows_add_weight_once(files):
    assert files.records(event(pdrop=0.9)) == [LOG | {"weight": 10}]


def test_lines_that_teach_nothing_are_counted_and_are_no_errors(files):
    reward = '{"RewardValue": 3, "EventId": "e/0"}\n'
    content = '[{"Offset": 7}]\n[checkpoint 8]\n' + reward + event(_skipLearn=True) + event("_label_cost") + event()
    assert files.rows(content) == [(6, LOG)]
    assert sorted(files.description.skipped.values()) == [1, 1, 1, 2]
    assert files.records(content, "rewards") == [{"decision_id": "e/0", "reward": 3}]


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"pdrop": 1}, "pdrop"),
        ({"_labelIndex": 2}, "_labelIndex"),
        ({"_labelIndex": -1}, "_labelIndex"),
        ({"_label_probability": 0}, "_label_probability"),
        ({"_label_cost": "free"}, "_label_cost"),
        ({"c": {"_multi": []}}, "c._multi"),
        ({"c": {"_multi": [{}], "_slots": [{}]}}, "_slots"),
    ],
)
def test_a_bad_event_names_its_field(files, changes, field):
    assert [(line, fault.field) for line, fault in files.faults(event() + event(**changes))] == [(2, field)]


def test_an_action_offered_twice_has_both_chances(files):
    offered = [{"x": 1, "y": "b"}, {"y": "b", "x": 1.0}, {"x": 2}]
    [log] = files.records(event(c={"_multi": offered}, a=[2, 3, 1], p=[0.2, 0.5, 0.3]))
    assert (len(log["candidates"]), log["propensity"]) == (2, 0.5)


def test_a_log_also_gives_a_catalogue_and_contexts(files):
    assert files.records(event() * 2, "actions") == [TEA, JUICE]
    assert files.records(event(), "contexts") == [{"context": LOG["context"], "candidates": [TEA, JUICE]}]


@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16"), (" \n", "cp1252")])
def test_text_becomes_logs_with_their_candidates(files, end, encoding):
    text = "shared |User name=Zoë age:30 |:2 new\n|Item a b:0.5\n7:-1.5:0.25 'tag|Item c\n\n\n| x\n| y\n\n"
    text += "0:1:0.5 |Item b:.5 a\nfirst|Item c"
    first, second = files.rows(text.replace("\n", end).encode(encoding))
    candidates = [
        {"action": "Item.a Item.b=0.5", "features": {"Item": {"a": 1, "b": 0.5}}},
        {"action": "Item.c", "features": {"Item": {"c": 1}}},
    ]
    context = {"User": {"name": "Zoë", "age": 30}, "new": 2}
    assert first == (
        1,
        {"context": context, "action": "Item.c", "reward": 1.5, "propensity": 0.25, "candidates": candidates},
    )
    assert second == (
        9,
        {"context": {}, "action": "Item.a Item.b=0.5", "reward": -1, "propensity": 0.5, "candidates": candidates},
    )
    assert files.description.skipped == {"decisions without an outcome": 1}


def test_repeated_features_add_up_and_repeated_categories_are_listed(files):
    assert files.records("shared | w w k=b k=a\n0:0:1 | x")[0]["context"] == {"w": 2, "k": ["a", "b"]}


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ("0:1:0.5 | a\n0:1:0.5 | b", "more than one action"),
        ("0:1:0.5 | a\nshared | s\n| b", "blank line"),
        ("0:x:0.5 | a", "finite number"),
        ("Shared | s\n0:1:0.5 | a", "must be `shared`"),
        ("shared | s", "cut off"),
        ("| a\n0:1:0.", "cut off"),
    ],
)
def test_a_bad_decision_is_named_by_its_first_line(files, block, words):
    [(line, fault)] = files.faults(f"0:0:1 | a\n\n{block}")
    assert line == 3
    assert words in fault.cause


def test_a_table_between_bars_is_not_taken_for_vowpal_wabbit(files):
    assert files.records("time|sku|click\n12:30:00 |a|1\n")[0]["action"] == "a"

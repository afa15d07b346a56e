import json

import pytest
import vowpalwabbit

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
    assert sorted(files.report.skipped.values()) == [1, 1, 1, 2]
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
    assert files.report.skipped == {"decisions without an outcome": 1}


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


@pytest.mark.parametrize("content", ["time|sku|click\n12:30:01 |a|1\n", "shared with|sku|click\nme|a|1\n"])
def test_other_tables_between_bars_stay_tables(files, content):
    assert files.records(content)[0]["action"] == "a"


def ids(log):
    return [candidate if isinstance(candidate, str) else candidate["action"] for candidate in log["candidates"]]


def as_vowpal_wabbit_reads(flags, text):
    """The tag of each example that is not shared, and its label as (action, cost, probability)."""
    workspace = vowpalwabbit.Workspace(f"{flags} --quiet")
    parsed = workspace.parse(text)
    examples = parsed if isinstance(parsed, list) else [parsed]
    read = [(e.get_tag(), [(c.action, c.cost, c.probability) for c in e.get_label().costs]) for e in examples]
    return [(tag, costs) for tag, costs in read if not any(probability < 0 for _, _, probability in costs)]


@pytest.mark.parametrize(
    "line",
    [
        "2:-1:0.5 | gold phone",
        "1 2:-1.5:0.25 3 | gold phone",
        "3:0:0.5 1 'visit7 | gold phone",
        "1 02:1e0:.5 3 visit7| gold phone",
        "1 2:1:0.5 3| gold phone",
    ],
)
def test_a_plain_line_is_read_as_vowpal_wabbit_reads_it(files, line):
    [(_, costs)] = as_vowpal_wabbit_reads("--cb 3", line)
    [(action, cost, probability)] = [listed for listed in costs if listed[2] > 0]
    log = {"context": {"gold": 1, "phone": 1}, "action": str(action), "reward": -cost, "propensity": probability}
    if len(costs) > 1:
        log["candidates"] = [str(listed[0]) for listed in costs]
    assert files.records(line) == [log]


@pytest.mark.parametrize("between", ["\n", "\r\n", "\n\n", "\n# a comment\n"])
def test_each_plain_line_is_a_decision(files, between):
    content = between.join(["1:-1:0.5 | gold", "2:0:0.25 | new", "| unanswered", "3:-1:0.25 |user age:3"])
    assert files.records(content) == [
        {"context": {"gold": 1}, "action": "1", "reward": 1, "propensity": 0.5},
        {"context": {"new": 1}, "action": "2", "reward": 0, "propensity": 0.25},
        {"context": {"user": {"age": 3}}, "action": "3", "reward": 1, "propensity": 0.25},
    ]
    assert files.report.skipped == {"decisions without an outcome": 1}
    assert files.records(content, "actions") == [{"action": "1"}, {"action": "2"}, {"action": "3"}]


def test_a_plain_file_may_start_without_an_outcome_and_name_its_actions(files):
    assert files.records("1 3 | a\n1 2:0:0.5 | b", "contexts")[0] == {"context": {"a": 1}, "candidates": ["1", "3"]}
    assert [log["action"] for log in files.records("tea:0:0.5 | a\njuice:1:0.5 | b")] == ["tea", "juice"]


@pytest.mark.parametrize(
    ("line", "words"),
    [("1:0:0.5 2:1:0.5 | a", "more than one action"), ("1:0:0.5 visit | a", "apostrophe"), ("1:0:0.", "cut off")],
)
def test_a_bad_plain_line_costs_only_itself(files, line, words):
    [(number, fault)] = files.faults(f"1:0:0.5 | a\n{line}\n2:0:0.5 | b")
    assert number == 2
    assert words in fault.cause


@pytest.mark.parametrize("content", ["| a\n2:0:0.5 | b\n", "1 | a\n2:0:0.5 | b\n\n1:0:1 | a\n"])
def test_a_numbered_label_among_other_actions_is_not_taken_for_a_plain_one(files, content):
    first, *_ = files.records(content)
    assert (first["action"], ids(first)) == ("b", ["a", "b"])


def test_decisions_that_lost_their_blank_lines_are_not_taken_for_plain_ones(files):
    [(_, fault)] = files.faults("| a\n1:0:0.5 | b\n0:0:0.5 | a\n| b\n")
    assert "blank line" in fault.cause


@pytest.mark.parametrize("shared", ["shared 4411| w:3\n", "shared 'visit | w:3\n", ""])
@pytest.mark.parametrize("tag", ["'{} ", "'{}", "{}"])
def test_tags_name_the_actions_as_vowpal_wabbit_reads_them(files, shared, tag):
    first, second, third = (tag.format(name) for name in ("sku-1", "sku-2", "urn:sku:c"))
    text = f"{shared}{first}|a kind=shoe\n0:-1:0.25 {second}|a kind=shoe\n{third}|a kind=hat"
    [log] = files.records(text)
    assert ids(log) == [tag for tag, _ in as_vowpal_wabbit_reads("--cb_adf", text)] == ["sku-1", "sku-2", "urn:sku:c"]
    assert (log["action"], log["propensity"], log["context"]) == ("sku-2", 0.25, {"w": 3} if shared else {})
    assert log["candidates"][1]["features"] == {"a": {"kind": "shoe"}}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("'visit | a\n0:0:0.25 'visit | b", ["a", "b"]),
        ("| a\n0:0:0.25 'visit | b", ["a", "b"]),
        ("| a\n0:0:0.25 | a\n| a#2", ["a", "a#3", "a#2"]),
        ("'x | a\n0:0:0.25 'x | b\n'y | c", ["x", "x#2", "y"]),
        ("|\n0:0:0.25 |\n|", ["1", "2", "3"]),
    ],
)
def test_lines_of_text_never_merge(files, text, names):
    [log] = files.records(f"shared | s\n{text}")
    assert (ids(log), log["action"], log["propensity"]) == (names, names[1], 0.25)


@pytest.mark.parametrize(
    ("offered", "names"),
    [
        ([{}, {}], ["1", "2"]),
        ([{"_id": "a", "x": 1}, {"_id": "b", "x": 1}], ["x", "x#2"]),
        ([{"_tag": "visit", "x": 1}, {"_tag": "visit", "y": 1}], ["x", "y"]),
        ([{"_TAG": "a", "x": 1}, {"_Tag": "b", "x": 1}], ["a", "b"]),
        ([{"x": 1}, {"_tag": "x"}], ["x", "x#2"]),
    ],
)
def test_objects_that_differ_never_merge(files, offered, names):
    [log] = files.records(event(c={"_multi": offered}))
    assert (ids(log), log["action"], log["propensity"]) == (names, names[1], 0.2)


def test_an_action_offered_twice_stays_apart_unless_both_its_chances_are_known(files):
    [log] = files.records(event("a", "p", c={"_multi": [{"x": 1}, {"x": 1}]}))
    assert (ids(log), log["action"], log["propensity"]) == (["x", "x#2"], "x#2", 0.2)


def test_text_is_a_feature(files):
    offered = [{"_text": "running shoes"}, {"j": [{"_text": "wool hat", "_note": "x"}]}]
    [log] = files.records(event(c={"user": {"_text": "red shoes"}, "_multi": offered}))
    assert log["context"] == {"user": {"_text": "red shoes"}}
    assert [action["features"] for action in log["candidates"]] == [{"_text": "running shoes"}, {"_text": "wool hat"}]
    assert (log["action"], log["propensity"]) == (ids(log)[1], 0.2)


@pytest.mark.parametrize("wrap", [lambda inner: {"visitor": inner}, lambda inner: {"FromUrl": [{"visitor": inner}]}])
def test_actions_are_found_inside_a_namespace(files, wrap):
    shared = wrap({"tier": "gold", "_multi": EVENT["c"]["_multi"]})
    assert files.records(event(c=shared)) == [LOG | {"context": {"visitor": {"tier": "gold"}}}]


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        ({"_labelIndex": 1, "_label_Action": 2, "_label_Cost": -1, "_label_Probability": 0.5}, {}),
        ({"_labelindex": 1, "_label_action": 2, "_label_COST": -1, "_label_probability": 0.5}, {}),
        ({}, {"_label": "0:-1:0.5"}),
        ({}, {"_label": {"Action": 1, "Cost": -1, "Probability": 0.5}}),
    ],
)
def test_a_json_label_is_read_as_vowpal_wabbit_reads_it(files, outer, inner):
    line = json.dumps({"c": 3, **outer, "_multi": [{"_tag": "red"}, {"_tag": "blue", **inner}]})
    [(tag, [(_, cost, probability)])] = [read for read in as_vowpal_wabbit_reads("--cb_adf --json", line) if read[1]]
    assert files.records(line) == [
        {"context": {"c": 3}, "candidates": ["red", "blue"], "action": tag, "reward": -cost, "propensity": probability}
    ]


@pytest.mark.parametrize(
    "label",
    [
        {"_label": "2:-1:0.5"},
        {"_label": {"Action": 2, "Cost": -1, "Probability": 0.5}},
        {"_label_Action": 2, "_label_Cost": -1, "_label_Probability": 0.5},
    ],
)
def test_plain_json_is_read_as_vowpal_wabbit_reads_it(files, label):
    line = json.dumps(label | {"tier": "gold"})
    [(_, [(action, cost, probability)])] = as_vowpal_wabbit_reads("--cb 3 --json", line)
    assert files.records(line) == [
        {"context": {"tier": "gold"}, "action": str(action), "reward": -cost, "propensity": probability}
    ]


def test_a_column_named_like_a_label_is_not_vowpal_wabbits(files):
    assert files.records('{"sku": "a", "_label": 1}') == [{"action": "a", "reward": 1, "context": {}}]


def test_apprentice_mode_is_refused_whole_but_gives_a_catalogue(files):
    content = event(_original_label_cost=-2.0000001) + event(_original_label_cost=-0.0)
    refusal = files.refusal(content)
    assert all(words in refusal for words in ("line 2", "_original_label_cost", "apprentice", "not the one shown"))
    assert files.records(content, "actions") == [TEA, JUICE]
    assert files.records(event(_original_label_cost=-2.0000001)) == [LOG]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("ccb shared |u a\nccb action |a x\nccb slot 0:1:0.5 |s y\n", "CCB"),
        ("ccb action | x\nccb slot 0:1:0.5,1:0.5 0,1 | y\n", "CCB"),
        ("slates shared 0.8 |u a\nslates action 0 |a x\nslates slot 0:0.5 |s y\n", "slates"),
        ("ca 185.1:0.66:6.2e-05 | a b\n", "continuous actions"),
        ("1:0.5 2:1 3:0 | a b\n", "cost-sensitive"),
        ("shared | s\n1:0.5 | a\n2:1 | b\n\n1:0 | a\n2:1 | b\n", "cost-sensitive"),
    ],
)
def test_an_unsupported_text_format_is_named(files, content, name):
    refusal = files.refusal(content)
    assert name in refusal
    assert "not supported" in refusal


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ({"c": {"_multi": [{"a": 1}], "_slots": [{"s": 1}]}, "_outcomes": [{"_label_cost": 0, "_a": [0]}]}, "CCB"),
        ({"_multi": [{"a": 1}], "_slots": [{"_label_cost": 1, "_a": 0, "_p": 1}]}, "CCB"),
        ({"_label_cost": 1, "_outcomes": [{}], "c": {"_multi": [{"_slot_id": 0}], "_slots": [{}]}}, "slates"),
        ({"_label_ca": {"cost": 0.6, "pdf_value": 0.01, "action": 185.1}, "c": {"a": 1}}, "continuous actions"),
    ],
)
def test_an_unsupported_json_format_is_named(files, line, name):
    [(_, fault)] = files.faults(json.dumps(line))
    assert name in fault.cause
    assert "not supported" in fault.cause

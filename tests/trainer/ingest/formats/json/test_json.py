import gzip
import json
import math

import pytest

from potec.checking import check_action
from potec_service.http.personalizer.requests import RankRequest

RECORDS = [
    {"context": {"city": " Zürich ", "zip": "007", "n": None}, "action": "a", "reward": 1, "propensity": 0.5},
    {"context": {"tags": ["x", "]"]}, "action": 42, "reward": 0, "propensity": 0.25, "time": "2024-01-02T00:00:00Z"},
]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
WAYS = {
    "lines": LINES,
    "a byte-order mark": LINES.encode("utf-8-sig"),
    "two marked files joined": b"".join(line.encode("utf-8-sig") for line in LINES.splitlines(keepends=True)),
    "UTF-16": LINES.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": LINES.encode("cp1252"),
    "old Mac line ends": LINES.replace("\n", "\r"),
    "blank lines": "\n" + LINES.replace("\n", "\n  \n"),
    "commas after the lines": LINES.replace("\n", ",\n"),
    "a comment": f"// exported today\n{LINES}",
    "a code fence": f"```json\n{LINES}```",
    "gzip": gzip.compress(LINES.encode()),
    "an array": json.dumps(RECORDS),
    "an indented array": json.dumps(RECORDS, indent=2),
    "an array with a last comma": "[\n" + LINES.replace("\n", ",\n") + "]",
    "indented objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "objects with nothing between them": "".join(map(json.dumps, RECORDS)),
    "a wrapper": json.dumps({"count": 2, "data": RECORDS}),
    "an indented wrapper": json.dumps({"logs": RECORDS}, indent=1),
}


@pytest.mark.parametrize("way", WAYS)
def test_records_pass_untouched_however_they_are_saved(files, way):
    assert files.records(WAYS[way]) == RECORDS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"context": {"a": "unfinis', "cut off"),
        ('{"context": {', "cut off"),
        ("{'context': {}}", "double quotes"),
        ('ext": {}, "action": "a"}', "not valid JSON"),
        ("[1, 2]", "not a JSON object"),
        ('{"a":' * 5000 + "1" + "}" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_bad_line_is_named_wherever_it_stands(files, line, cause, place):
    lines = LINES.splitlines()
    lines.insert(place, line)
    rows = files.rows("\n".join(lines))
    number, fault = rows.pop(place)
    assert number == place + 1
    assert cause in fault.cause
    assert [record for _, record in rows] == RECORDS


def test_nan_reaches_the_check_that_names_its_field(files):
    assert math.isnan(files.records(LINES.replace("0.25", "NaN"))[1]["propensity"])


def test_the_members_of_an_array_know_their_lines(files):
    assert [line for line, _ in files.rows("[\n\n" + LINES.replace("\n", ",\n") + "]")] == [3, 4]


@pytest.mark.parametrize("end", [-1, -30])
def test_a_cut_off_array_is_refused(files, end):
    assert "cut off" in files.refusal(json.dumps(RECORDS)[:end])


def test_an_array_may_be_longer_than_the_limit_on_lines(files):
    assert len(files.records(json.dumps(RECORDS * 12_000), max_line_mb=1)) == 24_000


def test_flat_objects_are_read_like_a_table(files):
    line = '{"itemId": "a", "Click": "true", "pscore": "0,5", "date": "31/01/2024", "zip": "12", "user": {"age": 3}}'
    assert files.records(line) == [
        {
            "action": "a",
            "reward": 1,
            "propensity": 0.5,
            "time": "2024-01-31T00:00:00Z",
            "context": {"zip": "12", "user": {"age": 3}},
        }
    ]


def test_keys_that_first_appear_late_find_their_place(files):
    content = '{"action": "a"}\n' * 1200 + '{"action": "b", "cluster": "c", "features": {"x": 1}, "y": 2}'
    assert files.records(content, "actions")[-1] == {"action": "b", "cluster": "c", "features": {"x": 1, "y": 2}}


def test_an_unknown_key_beside_a_context_is_reported_and_is_no_feature(files):
    [record] = files.records('{"context": {"a": 1}, "item_id": "a", "reward": 1, "latency": 9}')
    assert record == {"context": {"a": 1}, "action": "a", "reward": 1}
    assert "ignored: 'latency'" in files.account


def test_flags_reach_into_contexts(files):
    assert files.records(LINES, ignore=("city", "tgs"), categories=("zip",))[0]["context"] == {
        "zip": ["007"],
        "n": None,
    }
    assert "nothing is named 'tgs'" in files.account


def test_a_bare_object_is_a_context(files):
    assert files.records('{"items": [{"a": 1}]}', "contexts") == [{"context": {"items": [{"a": 1}]}}]
    assert files.records('{"index": 3}', "contexts") == [{"context": {"index": 3}}]
    assert files.records("{}\n{}", "contexts") == [{"context": {}}] * 2


@pytest.mark.parametrize("save", [json.dumps, lambda actions: json.dumps({"contextFeatures": [], "actions": actions})])
def test_personalizers_actions_get_the_features_that_a_rank_request_gives_them(files, save):
    actions = [
        {"id": "tea", "features": [{"hot": True, "cup": {"size": "s"}}, {"cup": {"lid": 1}, "hot": "very", "_x": 1}]},
        {"id": "juice", "features": []},
    ]
    records = files.records(save(actions), "actions")
    assert records == [
        {"action": "tea", "features": {"hot": [True, "very"], "cup": {"size": "s", "lid": 1}}},
        {"action": "juice", "features": {}},
    ]
    served = RankRequest.check({"actions": actions}).to_input(first_is_baseline=False)
    assert tuple(map(check_action, records)) == served.eligibility.candidates


def test_personalizers_actions_may_be_written_as_dotnet_does(files):
    content = '{"Id": "tea", "Features": [{"hot": true}, {"size": 2}]}'
    assert files.records(content, "actions") == [{"action": "tea", "features": {"hot": True, "size": 2}}]

import csv
import io
import json

import pyarrow.parquet as pq
import pytest
import vowpalwabbit
from hypothesis import given, settings
from hypothesis import strategies as st

from potec.checking import check_action, check_log
from potec.records import Action
from potec_trainer.ingest.formats.writers.records import write_actions, write_logs

CATALOGUE = [Action("a", {"tags": ["x", "y"], "price": 2.5}), Action("b"), Action("c", {"_label": "9:9:1"})]
PLAIN = {"context": {"age": 30}, "action": "b", "reward": -1.5, "propensity": 0.25, "propensity_source": "logged"}
FULL = {
    "decision_id": "=1+1",
    "time": "2024-01-02T03:04:05.678901Z",
    "context": {"_multi": 1, "tags": ["x"], "cart": [{"n": 1}, {"n": 2}], "v": [1, None], "gap": None, "q": '"}\\'},
    "action": "@SUM(A1)",
    "reward": 0.1 + 0.2,
    "propensity": 1e-7,
    "candidates": ["a", "b", {"action": "@SUM(A1)", "features": {"f": "-2+3"}}],
    "exclude": ["b"],
    "weight": 4.0,
    "cluster": "007",
    "cluster_propensity": 0.5,
    "cluster_map": "12e45",
    "slate_id": "\t+x",
    "position": 2,
    "model": "m1",
    "model_probability": 0.1,
    "trial": 0,
    "catalogue_version": 3,
    "exploration": 0.0,
    "propensity_source": "served",
    "reward_source": "default",
}
FORMATS = ["jsonl", "csv", "parquet", "dsjson"]


def written(records, format):
    out = io.BytesIO()
    assert write_logs(records, out, format, lambda version: CATALOGUE) == len(records)
    return out.getvalue()


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_is_imported_unchanged(files, format):
    records = [PLAIN, FULL, PLAIN | {"unfit": "deferred", "weight": 0.5}]
    assert list(map(check_log, files.records(written(records, format)))) == list(map(check_log, records))
    assert files.records(written([], format)) == []


texts = st.text(st.characters(codec="utf-8"), max_size=8)
ids = st.one_of(
    st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=8),
    st.text("'=-\" \n\r,;\t`1.0", min_size=1, max_size=5),
    st.sampled_from(["NA", "NULL", "\\N", "7.0", "1.23E+11", "Total", "action", "e\u0301"]),
)
numbers = st.floats(allow_nan=False, allow_infinity=False)
values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | numbers | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=6,
)
objects = st.dictionaries(texts, values, max_size=3)
logs = st.fixed_dictionaries(
    {"context": objects, "action": ids, "reward": numbers, "propensity": st.floats(0, 1, exclude_min=True)},
    optional={"decision_id": ids, "cluster": ids, "model": ids},
)
actions = st.fixed_dictionaries({"action": ids, "features": objects}, optional={"cluster": ids})
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("format", FORMATS)
@quick
@given(records=st.lists(logs, min_size=1, max_size=3))
def test_any_log_survives_export_and_import(files, format, records):
    assert list(map(check_log, files.records(written(records, format)))) == list(map(check_log, records))


@pytest.mark.parametrize("format", FORMATS[:3])
@quick
@given(records=st.lists(actions, min_size=1, max_size=3))
def test_any_catalogue_survives_export_and_import(files, format, records):
    write_actions(records, out := io.BytesIO(), format)
    assert list(map(check_action, files.records(out.getvalue(), "actions"))) == list(map(check_action, records))


def test_no_text_in_csv_starts_a_formula():
    [row] = csv.DictReader(io.StringIO(written([FULL | {"reward": -2.0}], "csv").decode()))
    assert float(row.pop("reward")) == -2
    assert row["action"] == "'@SUM(A1)"
    assert not [cell for cell in row.values() if cell.lstrip().startswith(tuple("=+-@"))]


def test_parquet_has_typed_columns():
    [row] = pq.read_table(io.BytesIO(written([FULL], "parquet"))).to_pylist()
    assert (row["time"].microsecond, row["position"], row["reward"]) == (678901, 2, FULL["reward"])


@pytest.mark.parametrize(
    ("record", "offered", "chosen"), [(PLAIN, 3, 1), (FULL, 2, 1), (PLAIN | {"action": "z"}, 4, 3)]
)
def test_vowpal_wabbit_reads_the_eligible_actions_and_the_label(record, offered, chosen):
    workspace = vowpalwabbit.Workspace("--cb_explore_adf --dsjson --quiet")
    shared, *examples = everything = workspace.parse(written([record], "dsjson").decode().strip())
    labels = {n: cost for n, example in enumerate(examples) for cost in example.get_label().costs}
    assert (len(examples), list(labels)) == (offered, [chosen])
    assert labels[chosen].cost == pytest.approx(-record["reward"])
    assert labels[chosen].probability == pytest.approx(record["propensity"])
    assert len(list(shared.iter_features())) > 1
    workspace.finish_example(everything)


def test_vowpal_wabbit_learns_from_an_export(tmp_path):
    wanted = {"rain": "a", "sun": "c"}
    records = [
        {"context": {"sky": [sky]}, "action": action, "reward": float(action == best), "propensity": 1 / 3}
        for sky, best in wanted.items()
        for action in "abc"
    ]
    (path := tmp_path / "logs.dsjson").write_bytes(written([*records * 50, PLAIN | {"unfit": "deferred"}], "dsjson"))
    workspace = vowpalwabbit.Workspace(arg_list=["--cb_adf", "--dsjson", "--quiet", "-q", "::", "-d", str(path)])
    assert workspace.get_weighted_examples() == 300
    for record in records[::3]:
        examples = workspace.parse(written([record], "dsjson").decode().strip())
        costs = workspace.predict(examples)
        assert "abc"[costs.index(min(costs))] == wanted[record["context"]["sky"][0]]


def test_dsjson_needs_no_private_field_to_be_understood(files):
    event = json.loads(written([FULL], "dsjson"))
    del event["_potec"]
    [log] = files.records(json.dumps(event))
    for field in ("decision_id", "time", "action", "reward", "propensity", "weight"):
        assert log[field] == FULL[field]


def test_words_stay_words_for_vowpal_wabbit():
    def counted(text):
        workspace = vowpalwabbit.Workspace("--cb_explore_adf --dsjson --quiet")
        examples = workspace.parse(written([PLAIN | {"context": {"_text": text}}], "dsjson").decode().strip())
        count = len(list(examples[0].iter_features()))
        workspace.finish_example(examples)
        return count

    assert counted("red running shoes") == counted("shoes") + 2

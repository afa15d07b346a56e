import io
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from potec.features.schema_inference import infer_encoder
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.reading import read_table


def column(files, name, *values, delimiter=",", **options):
    """The records of a log with one more column."""
    rows = [f"action,reward,{name}", *(f"a{n},1,{value}" for n, value in enumerate(values))]
    return files.records("\n".join(row.replace(",", delimiter, 2) for row in rows), **options)


def feature(files, *values, **options):
    return [record["context"].get("x") for record in column(files, "x", *values, **options)]


def test_the_account_says_what_was_taken_for_what(files):
    files.records(",Item ID,Click,pscore,age\n0,a,1,0.5,30\n")
    assert files.report.roles == {"action": "Item ID", "reward": "Click", "propensity": "pscore"}
    assert "context: 'age'" in files.account
    assert "ignored: 'column 1'" in files.account


def test_flags_settle_unusual_names(files):
    flags = {"action_column": "shown", "reward_column": "GOT", "propensity_column": "p", "id_column": "n"}
    assert files.records("Title\nn,shown,got,p,action\n1,a,2.5,0.5,view\n", **flags) == [
        {"decision_id": "1", "action": "a", "reward": 2.5, "propensity": 0.5, "context": {"action": "view"}}
    ]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("shown,click\na,1\n", {}, "--action-column"),
        ("sku,click,revenue\na,1,2\n", {}, "--reward-column"),
        ("sku,click\na,1\n", {"reward_column": "sale"}, "no column 'sale'"),
        ("sku,click\na,1\n", {"action_column": "sku", "id_column": "sku"}, "two roles"),
        ("sku,click,age\na,1,2\n", {"ignore": ("aeg",)}, "no column 'aeg'"),
        ("sku,click,age,age\na,1,2,3\n", {}, "more than one column named 'age'"),
        ("a,1,0.5\nb,0,0.5\n", {}, "no header"),
        ("a,1,2\n", {"column_names": "sku,click"}, "has 3 columns, but --column-names gives 2"),
        ("a,1\n", {"column_names": "sku,click,age"}, "has 2 columns, but --column-names gives 3"),
        ('{"action": "a"}', {"column_names": "sku"}, "names its own columns"),
        ("sku,revenue\na,$1\nb,2€\n", {}, "mixes currencies"),
        ("sku,click,time\na,1,2024-01-01\n", {"timezone": "Paris"}, "--timezone"),
        ("sku,click\na,1\n", {"encoding": "zlib"}, "not a known encoding"),
        ("sku,click\na,1\n", {"delimiter": "::"}, "one character"),
    ],
)
def test_what_cannot_be_settled_is_refused_with_the_remedy(files, content, options, words):
    assert words in files.refusal(content, **options)


def test_a_second_outcome_left_in_the_context_is_warned_of(files):
    files.records("sku,click,revenue\na,1,2\n", reward_column="click")
    assert "'revenue' is context, but is named like the reward" in files.account
    assert files.records("sku,click,revenue\na,1,2\n", ignore=("revenue",))[0]["context"] == {}


def test_missing_rewards_and_propensities_are_left_for_the_import_to_judge(files):
    assert files.records("sku,age\na,3\n") == [{"action": "a", "context": {"age": 3}}]
    assert "--reward-column" in files.account


def test_columns_are_ignored_by_pattern_and_at_any_depth(files):
    content = 'sku,click,f_1,f_2,g,user\na,1,1,2,3,"{""mail"": ""x"", ""age"": 4}"\n'
    assert files.records(content, ignore=("f_*,G", "user.mail"))[0]["context"] == {"user": {"age": 4}}


def test_categories_are_not_amounts_and_match_the_plain_numbers_of_a_request(files):
    contexts = [record["context"] for record in column(files, "shop", *[10, 20, 30] * 9, categories=("shop",))]
    encoder = infer_encoder(contexts)
    plain, imported, other, between, absent = (
        [part.tolist() for part in encoder.encode(context)]
        for context in ({"shop": 20}, contexts[1], contexts[0], {"shop": 21}, {})
    )
    assert plain == imported != other
    assert between == absent


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("time", ["morning", "evening"]),
        ("time", [9, 17]),
        ("position", ["manager", "clerk"]),
        ("weight", ["light", "heavy"]),
        ("context", ["home", "search"]),
        ("model", ["Pixel", "iPhone"]),
        ("exclude", [True, False]),
        ("request_id", ["r", "r"]),
        ("id", [5, 5]),
        ("index", [7, 3]),
    ],
)
def test_a_column_with_a_roles_name_and_other_values_is_context(files, name, values):
    assert [record["context"][name] for record in column(files, name, *values)] == values


def test_a_role_can_be_declined(files):
    assert column(files, "weight", 70)[0]["weight"] == 70
    assert column(files, "weight", 70, features=("weight",))[0]["context"] == {"weight": 70}


def test_a_bare_id_in_a_file_never_makes_duplicates(files):
    assert column(files, "id", 1, 2)[0] == {"action": "a0", "reward": 1, "context": {}}
    assert "--id-column" in files.account


def test_a_gap_is_no_decision_id(files):
    assert [record.get("decision_id") for record in column(files, "event_id", "e", "NULL", "NA")] == ["e", None, None]


def test_a_weight_that_may_be_in_kilograms_is_warned_of(files):
    column(files, "Weight", 70, 82.5)
    assert "--features Weight" in files.report.warnings[0]
    for name, value, flags in (
        ("weight", 70, {"weight_column": "weight"}),
        ("sample_weight", 70, {}),
        ("weight", 1, {}),
    ):
        assert column(files, name, value, **flags)[0]["weight"] == value
        assert files.report.warnings == []


@pytest.mark.parametrize(("name", "warned"), [("latencyMs", True), ("TOTAL_COST", True), ("costume_sold", False)])
def test_a_reward_that_is_named_like_a_cost_is_warned_of(files, name, warned):
    files.records(f"sku,{name}\na,1\n", reward_column=name)
    assert bool(files.report.warnings) == warned


@pytest.mark.parametrize("content", ["7\t31\t4\n8\t12\t2\n", "DE,a,1\nFR,b,0\n", "DE,a,yes\nDE,b,no\n", "7,31,4\n"])
def test_a_table_without_a_header_is_called_so(files, content):
    refusal = files.refusal(content)
    assert "seems to have no header" in refusal
    assert "--column-names" in refusal


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("7\t31\t4\n8\t12\t0.5\n", {}),
        ("7 31 4\n8 12 0.5\n", {}),
        ("user,sku,rating\n7,31,4\n8,12,0.5\n", {}),
        ("Title\na,b,c\n7,31,4\n8,12,0.5\n", {"header_line": 2}),
    ],
)
def test_a_flag_names_the_columns(files, content, flags):
    assert files.records(content, column_names="user, sku,rating", **flags) == [
        {"action": "31", "reward": 4, "context": {"user": 7}},
        {"action": "12", "reward": 0.5, "context": {"user": 8}},
    ]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["007", "12", "1e5"], ["007", "12", "1e5"]),
        (["NA", "FR", "null", ""], ["NA", "FR", "null", None]),
        (["NA", "NA"], ["NA", "NA"]),
        (["NA", "3", "n/a", "4.5", "many"], [None, 3, None, 4.5, "many"]),
        (["12345678901234567890", "1"], ["12345678901234567890", "1"]),
        (["+4930123456", "+4930654321"], ["+4930123456", "+4930654321"]),
        (["10.0.0.1", "1.2.10"], ["10.0.0.1", "1.2.10"]),
        (["$5", "6€"], ["$5", "6€"]),
        (["1.234", "2"], [1.234, 2]),
        (["True", "FALSE", "NA"], [True, False, None]),
        (["\"['a', 'b']\"", "[]", "[0.5 1.]"], [["a", "b"], [], [0.5, 1.0]]),
        (["01/02/2024", "03/04/2024"], ["01/02/2024", "03/04/2024"]),
        (['"two\nlines"', '5" nails'], ["two\nlines", '5" nails']),
    ],
)
def test_cells_keep_their_meaning(files, cells, values):
    assert feature(files, *cells) == values


def test_a_code_far_down_a_column_of_numbers_keeps_its_zeros(files):
    assert feature(files, *range(1500), "007")[-2:] == [1499, "007"]


def test_a_column_that_starts_empty_is_read_cell_by_cell(files):
    assert feature(files, *[""] * 1500, "2,5", "NA", "007", delimiter=";")[-4:] == [None, 2.5, "NA", "007"]


def test_numbers_between_commas_are_a_list_where_the_table_has_decimal_points(files):
    assert files.records('sku,click,prob,seen\na,1,0.5,"3,14"\n')[0]["context"] == {"seen": "3,14"}


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_a_number_that_could_be_either_is_not_guessed(files, cell, point, comma):
    [(line, fault)] = files.faults(f"sku;click;x\na;1;{cell}\n")
    assert (line, fault.field) == (2, "x")
    assert "--decimal" in fault.cause
    assert feature(files, cell, delimiter=";", decimal="point") == [point]
    assert feature(files, cell, delimiter=";", decimal="comma") == [comma]
    assert files.records(f"sku;click;prob;x\na;1;0,5;{cell}\n")[0]["context"] == {"x": comma}


def test_a_date_that_could_be_either_is_not_guessed(files):
    [(_, fault)] = files.faults("sku,click,date\na,1,01/02/2024\n")
    assert "--date-order" in fault.cause
    assert column(files, "date", "01/02/2024", date_order="dmy")[0]["time"] == "2024-02-01T00:00:00Z"
    assert column(files, "date", "01/02/2024", "01/13/2024")[0]["time"] == "2024-01-02T00:00:00Z"


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-13T14:05:10.0000000Z",
        "2024-03-13 19:35:10+05:30",
        "2024-03-13 14:05:10 UTC",
        "2024-03-13 15:05:10 +0100 CET",
        "2024-03-13T15:05:10+01:00[Europe/Paris]",
        "2024-03-13 10:05:10 EDT",
        "Wed Mar 13 2024 15:05:10 GMT+0100 (Central European Standard Time)",
        "Wed Mar 13 14:05:10 UTC 2024",
        "Wed Mar 13 14:05:10 2024",
        '"Wed, 13 Mar 2024 14:05:10 GMT"',
        '"March 13th, 2024 at 2:05:10 pm"',
        "13/Mar/2024:14:05:10 +0000",
        "13. März 2024 14:05:10",
        "3/13/24 2:05:10 PM",
        "2024年3月13日 14:05:10",
        "20240313T140510Z",
        "20240313140510",
        "1710338710",
        "1710338710000000000",
    ],
)
def test_times_are_read_in_their_usual_spellings(files, cell):
    assert column(files, "time", cell)[0]["time"] == "2024-03-13T14:05:10Z"


@pytest.mark.parametrize("cell", ["2024-02-30", "2024-03-13 10:00 IST", "13:00", "March 2024", "soon"])
def test_a_time_that_is_not_certain_is_a_bad_row(files, cell):
    [(_, fault)] = files.faults(f"sku,click,when\na,1,{cell}\n", time_column="when")
    assert fault.field == "time"


def test_a_zone_can_be_given_for_times_that_have_none(files):
    records = column(
        files, "time", "2024-01-01 12:00", "2024-07-01 12:00", "2024-07-01 12:00Z", timezone="Europe/Paris"
    )
    assert [record["time"][11:13] for record in records] == ["11", "10", "12"]


def test_ids_are_text(files):
    ids = ["007", "7", "7.0", "1e5", "NA", "none", "'til"]
    assert [record["action"] for record in files.records("\n".join(["sku", *ids]), "actions")] == ids
    assert [record["action"] for record in files.records("sku\n7.0\n12.0", "actions")] == ["7", "12"]
    assert "rounded" in files.faults("sku\n4.00638E+12", "actions")[0][1].cause


def test_a_bad_row_costs_no_other_row_and_keeps_the_lines_counted(files):
    content = 'sku,click,x\na,1,"open\nb,1,"two\nlines"\nc,1\nd,1,2,3\ne,lots,2\nf,1,2\n'
    outcomes = [(line, row["action"] if type(row) is dict else row.cause[:12]) for line, row in files.rows(content)]
    assert outcomes == [
        (2, "has a quote "),
        (3, "b"),
        (5, "has 2 cells "),
        (6, "has 4 cells "),
        (7, "must be a fi"),
        (8, "f"),
    ]


def test_a_value_that_is_a_usual_name_does_not_make_its_row_the_header(files):
    content = "code,type\nA1,product\nA2,service\n"
    assert "'code', 'type'" in files.refusal(content, "actions")
    assert len(files.records(content, "actions", action_column="code")) == 2


def test_each_kind_has_its_own_roles(files):
    assert files.records("id,name,weight,cluster\n1,Tea,2,drinks\n", "actions") == [
        {"action": "1", "cluster": "drinks", "features": {"name": "Tea", "weight": 2}}
    ]
    assert files.records("EventId,value,shop\ne1,true,x\n", "rewards") == [{"decision_id": "e1", "reward": 1}]
    assert files.records("Visitors\n\ncontext.age,city,candidates\n30,Rome,a|b\n", "contexts") == [
        {"context": {"age": 30, "city": "Rome"}, "candidates": ["a", "b"]}
    ]


def test_a_querys_types_become_json():
    values = {
        "id": UUID(int=1),
        "created_at": datetime(2024, 1, 2, tzinfo=UTC),
        "ITEM_ID": 42,
        "clicked": True,
        "propensity": Decimal("0.25"),
        "context": '{"a": 1}',
        "zip": "00123",
        "tags": '["x"]',
        "price": Decimal("9.50"),
        "gap": float("nan"),
        "secret": memoryview(b"\xff"),
    }
    [(_, _, record)] = read_table("q", list(values), [values.values()], "logs", ReadOptions(ignore=("secret",)))
    assert record == {
        "decision_id": str(UUID(int=1)),
        "time": "2024-01-02T00:00:00Z",
        "action": 42,
        "reward": True,
        "propensity": 0.25,
        "context": {"a": 1, "zip": "00123", "tags": ["x"], "price": 9.5},
    }


def test_parquet_keeps_nested_values_and_trusts_its_text(files):
    scores = pa.array([[("k", 1.5)]], pa.map_(pa.string(), pa.float64()))
    table = pa.table({"sku": [" a"], "vector": [[0.5, 1.5]], "size": [{"w": 2}], "scores": scores, "code": ["12"]})
    pq.write_table(table, out := io.BytesIO())
    assert files.records(out.getvalue(), "actions") == [
        {"action": " a", "features": {"vector": [0.5, 1.5], "size": {"w": 2}, "scores": {"k": 1.5}, "code": "12"}}
    ]

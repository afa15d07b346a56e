import contextlib
import csv
import io
import json
from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from potec.errors import InvalidInputError
from potec.features import dates, numerals
from potec_trainer.ingest.formats.json import parsing
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.rows import BadRow
from potec_trainer.ingest.formats.streams import decoding
from potec_trainer.ingest.formats.tabular.delimited import split_rows

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
OPTIONS = ReadOptions()
SEEDS = [
    b'sku,time,click,prob,x,context\na,01/13/2024 2:30 PM,1,0.5,"[1, 2]",{}\nb,1710338710,0,"0,5",3,{}\n',
    b'{"item_id": "a", "click": "1", "time": "3 May 2024", "position": 0, "exclude": "b"}\n{"item_id": 2}\n',
    b'[{"context": {"a": [1, {"b": null}]}, "action": "a", "reward": 1},\n {"action": "b"}]',
    b'{"_label_cost":1,"_labelIndex":0,"a":[1,2],"p":[1,0],"pdrop":0,"c":{"_multi":[{"j":[{"x":1}]},{"_tag":"b"}]}}',
    b"shared |n:2 a b:1 c=d\n0:1:0.5 |m x x:2 y=1 y=2\n| z\n\n1:0:1 | a\n",
    b"1 2:-1:0.5 3 'tag | a b:2\n2:0:0.5 | c=d\n1 2 | e\n",
    b'{"u":{"_text":"a b","_multi":[{"_label":"0:1:0.5"},{}]}}\n{"_label":{"Action":1,"Cost":0,"Probability":1},"x":1}',
    b'[{"id": "a", "features": [{"x": 1}, {"x": {"y": [2]}}]}, {"Id": "b", "Features": []}]',
]
PIECES = [
    b"",
    b"\n",
    b"\r",
    b'"',
    b",",
    b";",
    b"|",
    b":",
    b"[",
    b"{",
    b"}",
    b"\0",
    b"\xff",
    b"\xc3",
    b"1e999",
    b"9" * 30,
]
PIECES += [b"null", b"[]", b"{}", b"true", b"NaN", b"-", b" ", b"\\ud800", "²".encode(), "٣".encode()]


def pieces(content, size):
    return [content[start : start + size] for start in range(0, len(content), size)]


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(SEEDS))
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, len(content)))
        content = content[:place] + draw(st.sampled_from(PIECES)) + content[place + draw(st.integers(0, 6)) :]
    return content


@pytest.mark.parametrize("kind", ["logs", "actions", "rewards", "contexts"])
@quick
@given(content=damaged() | st.binary(max_size=40))
def test_any_bytes_give_rows_in_order_or_a_refusal(files, kind, content):
    with contextlib.suppress(InvalidInputError):
        rows = files.rows(content, kind)
        assert all(type(record) in (dict, BadRow) for _, record in rows)
        assert files.report.unit == "action" or sorted(rows, key=lambda row: row[0]) == rows


@quick
@given(st.lists(st.sampled_from([b"a", b"\n", b"\r", b"\r\n"])).map(b"".join), st.integers(1, 5))
def test_lines_do_not_depend_on_where_chunks_end(content, size):
    assert list(decoding.split_lines(pieces(content, size), OPTIONS)) == content.splitlines()


@quick
@given(
    st.lists(st.lists(st.text('ab,;\t"\n\ré', max_size=5), min_size=2, max_size=4), max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_cells_are_split_as_the_csv_module_joined_them(rows, delimiter, quoting):
    csv.writer(out := io.StringIO(newline=""), delimiter=delimiter, quoting=quoting).writerows(rows)
    numbered = enumerate(out.getvalue().encode().splitlines(keepends=True), 1)
    assert [cells for _, _, cells in split_rows(numbered, delimiter, OPTIONS)] == rows


leaves = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=20)


@quick
@given(
    st.lists(st.dictionaries(st.text(max_size=3), leaves | st.lists(leaves, max_size=3), max_size=3), max_size=4),
    st.sampled_from([None, 1]),
    st.booleans(),
    st.integers(1, 9),
)
def test_an_arrays_members_do_not_depend_on_where_chunks_end(members, indent, escaped, size):
    content = json.dumps(members, indent=indent, ensure_ascii=escaped).encode()
    assert [value for _, _, value in parsing.from_document(pieces(content, size), OPTIONS)] == members


@quick
@given(st.decimals(-(10**12), 10**12, places=2), st.sampled_from(["", ",", " ", "'"]))
def test_a_number_is_read_with_either_mark_and_any_grouping(number, group):
    text = f"{number:,}".replace(",", group)
    assert numerals.readings(text)[0] == float(number)
    assert numerals.readings(text.translate(str.maketrans(",.", ".,")))[1] == float(number)


@quick
@given(
    st.datetimes(datetime(1971, 1, 1), datetime(2069, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y"]),
    st.sampled_from([" %H:%M:%S.%f", ", %I:%M:%S.%f %p"]),
)
def test_a_time_is_read_back_given_its_order(moment, day, clock):
    assert dates.parse_time(moment.strftime(day + clock), "mdy" if day.startswith("%m") else "dmy") == moment


features = st.dictionaries(st.text("abé_", min_size=1, max_size=2), st.integers(-3, 3), min_size=1, max_size=3)


@quick
@given(st.lists(features, min_size=1, max_size=4), st.data())
def test_every_line_of_vowpal_wabbit_text_stays_a_candidate_of_its_own(files, offered, data):
    chosen = data.draw(st.integers(0, len(offered) - 1))
    lines = [
        f"{'0:-1:0.5' * (place == chosen)} |n " + " ".join(f"{name}:{value}" for name, value in action.items())
        for place, action in enumerate(offered)
    ]
    [log] = files.records("\n".join(lines))
    by_id = {candidate["action"]: candidate["features"]["n"] for candidate in log["candidates"]}
    assert by_id[log["action"]] == offered[chosen]
    assert list(by_id.values()) == offered
    assert list(by_id).index(log["action"]) == chosen

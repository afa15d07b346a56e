"""Rows that share an id: repeats are passed over, and a row that differs is stored or named."""

import sqlite3
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from potec.records import Action, Eligibility
from potec.store import bulk, logs
from potec_trainer.ingest.actions import import_actions
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.tabular import records as table_records
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.query import QuerySource
from potec_trainer.ingest.rewards import import_rewards
from potec_trainer.ingest.source import FileSource
from potec_trainer.ingest.staging import ImportOptions
from tests.support.storing import NOW, RULES, add_decision, add_reward, log, source, stored, write_lines

HEADER = "request_id,country,position,sku,clicked,propensity"
# Sorted by position, so that no id repeats among the rows that decide how the file is read.
PAGES = [f"r{page},DE,{place},SKU-{page + place},{page % 2},0.1" for place in (1, 2, 3) for page in range(5)]


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CHUNK_ROWS", 4)
    monkeypatch.setattr(table_records, "SAMPLE_ROWS", 5)


def table(folder, name, rows, header=HEADER, **flags):
    return FileSource(write_lines(folder / name, [header, *rows]), "logs", ReadOptions(**flags))


def run(db, *sources, dry_run=False):
    """Gives the counts of imported rows, duplicates and conflicts, and the warnings."""
    told = []
    counts = import_logs(db, sources, ImportOptions(dry_run=dry_run, tell=told.append))
    return (counts.imported, counts.duplicates, counts.conflicts), "".join(t for t in told if t.startswith("Warning"))


def test_a_guessed_id_that_repeats_late_drops_no_row(db, tmp_path):
    rows = [*PAGES, PAGES[0], PAGES[7]]
    foreseen = run(db, table(tmp_path, "a.csv", rows), dry_run=True)
    counts, warning = run(db, table(tmp_path, "a.csv", rows))
    assert foreseen == (counts, warning)
    assert counts == (15, 2, 0)
    assert "'request_id'" in warning
    assert "10 rows" in warning
    assert sorted((row.decision_id[:2], row.position) for row in stored(db)) == [
        (f"r{page}", place) for page in range(5) for place in (1, 2, 3)
    ]
    assert run(db, table(tmp_path, "a.csv", rows)) == ((0, 17, 0), "")
    assert run(db, table(tmp_path, "reversed.csv", PAGES[::-1])) == ((0, 15, 0), "")


def test_a_guessed_id_drops_no_row_of_another_file_or_a_later_run(db, tmp_path):
    assert run(db, table(tmp_path, "1.csv", PAGES[:5]), table(tmp_path, "2.csv", PAGES[5:10]))[0] == (10, 0, 0)
    assert run(db, table(tmp_path, "3.csv", PAGES[8:]))[0] == (5, 2, 0)


def test_equal_rows_of_different_partitions_are_different_decisions(db, tmp_path):
    columns = {"request_id": ["r"], "sku": ["a"], "click": [1], "pscore": [0.5]}
    for country in ("DE", "FR", "SE"):
        (folder := tmp_path / "clicks" / f"country={country}").mkdir(parents=True)
        pq.write_table(pa.table(columns), folder / "part-0.parquet")
    assert run(db, FileSource(tmp_path / "clicks", "logs"))[0] == (3, 0, 0)
    assert run(db, FileSource(tmp_path / "clicks", "logs", ReadOptions(ignore=("country",))))[0] == (0, 3, 0)


def test_the_longest_id_still_fits_with_its_suffix(db, tmp_path):
    rows = [f"{'é' * 512},{country},1,a,0,0.1" for country in ("DE", "FR")]
    assert run(db, table(tmp_path, "a.csv", rows))[0] == (2, 0, 0)
    assert max(len(row.decision_id.encode()) for row in stored(db)) == 1024


def test_a_query_with_other_flags_stores_nothing_twice(db, tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as shop:
        shop.execute("CREATE TABLE shown AS SELECT 1 AS id, 'FI' AS country, 'a' AS sku, 1 AS click, 0.5 AS pscore")
    for flags, expected in (({}, (1, 0, 0)), ({"ignore": ("country",)}, (0, 1, 0))):
        query = QuerySource(f"sqlite:///{tmp_path}/shop.db", "SELECT * FROM shown", None, "logs", ReadOptions(**flags))
        assert run(db, query) == (expected, "")


def test_a_value_that_was_once_stored_as_text_is_the_same_value(db, tmp_path):
    run(db, source(tmp_path, [log(decision_id="e1", context={"member": "t", "price": "59.90 EUR"})]))
    rows = ["e1,t,59.90 EUR,a0,0,0.25", "e2,f,1.50 EUR,a0,0,0.25"]
    assert run(db, table(tmp_path, "a.csv", rows, "event_id,member,price,sku,click,pscore")) == ((1, 1, 0), "")


def test_a_row_that_differs_under_a_named_id_is_reported_each_time_and_can_be_stored_later(db, tmp_path):
    foreseen = run(db, table(tmp_path, "a.csv", PAGES, id_column="request_id"), dry_run=True)
    counts, warning = run(db, table(tmp_path, "a.csv", PAGES, id_column="request_id"))
    assert foreseen == (counts, warning)
    assert counts == (5, 10, 10)
    assert "10 rows left out" in warning
    assert "a.csv: 'r0' differs in its action" in warning
    assert run(db, table(tmp_path, "a.csv", PAGES, id_column="request_id")) == ((0, 15, 10), warning)
    assert run(db, table(tmp_path, "a.csv", PAGES, ignore=("request_id",)))[0] == (10, 5, 0)


def test_each_field_can_make_the_difference(db, tmp_path):
    first = log(decision_id="d", time=100, context={"a": 1, "b": 2})
    run(db, source(tmp_path, [first]))
    changes = {"context": {"a": 2}, "action": "x", "reward": 5, "propensity": 0.5, "time": 101, "weight": 2}
    changes |= {"position": 2, "slate_id": "s", "cluster": "c", "cluster_propensity": 1, "candidates": ["a0"]}
    for field, value in changes.items():
        counts, warning = run(db, source(tmp_path, [first | {field: value}]))
        assert counts == (0, 1, 1)
        assert f"differs in its {field}" in warning
    alike = [first | {"context": {"b": 2, "a": 1.0}}, first | {"time": None}, first | {"weight": 1}]
    assert run(db, source(tmp_path, alike)) == ((0, 3, 0), "")


@pytest.mark.parametrize("aggregation", ["first", "sum"])
def test_a_databases_own_export_holds_no_difference(db, tmp_path, aggregation):
    offer = Eligibility((Action("a", {"x": 1}), "b", "c"), ("c",))
    add_decision(db, "rewarded", eligibility=offer, time=NOW - 900.1234567)
    add_reward(db, "rewarded", 0.1)
    add_reward(db, "rewarded", 0.2)
    add_decision(db, "place", eligibility=offer, slate_id="s", position=2, earlier='["b"]')
    exported = [logs.as_record(row) for row in stored(db, logs.RewardRules(aggregation=aggregation))]
    assert run(db, source(tmp_path, exported)) == ((0, 2, 0), "")


def test_a_reward_that_differs_under_its_id_is_reported(db, tmp_path):
    add_decision(db, "d")
    add_reward(db, "d", 5, reward_id="order")
    records = [{"decision_id": "d", "reward_id": "order", "reward": amount} for amount in (5, 7)]
    for dry_run in (True, False):
        told = []
        options = ImportOptions(dry_run=dry_run, tell=told.append)
        counts = import_rewards(db, [source(tmp_path, records, "rewards")], RULES, options)
        assert (counts.imported, counts.duplicates, counts.conflicts) == (0, 2, 1)
        assert "'order' differs in its reward" in told[-1]


def test_actions_that_differ_under_one_id_are_reported(db, tmp_path):
    records = [{"action": "same"}] * 2 + [{"action": "shoe", "features": {"size": size}} for size in (41, 42)]
    told = []
    counts, _ = import_actions(db, [source(tmp_path, records, "actions")], ImportOptions(tell=told.append))
    assert (counts.imported, counts.duplicates, counts.conflicts) == (2, 2, 1)
    assert "for 'shoe'." in told[-1]
    assert "--action-column" in told[-1]

import json

import pytest

from potec.errors import InvalidInputError
from potec.records import Action, Eligibility
from potec.store import bulk, catalogue, imports, logs
from potec.store.database import open_database
from potec.store.tables.logs import decisions
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.source import FileSource
from potec_trainer.ingest.staging import ImportOptions
from tests.support.storing import NOW, RULES, add_decision, add_reward, import_records, log, rows_in, source, stored

CUT_OFF = '{"context": {"n": 4}, "acti'


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(bulk, "MAX_CHUNK_ROWS", 3)


def test_rows_are_stored_in_order_whatever_text_they_hold(db, tmp_path):
    odd = {"nul": "\0", "sql": "'); --\t\\N%s?", "none": None, "vector": [0.1, -2], "deep": {"日本": True}}
    records = [log(n) for n in range(7)] + [log(context=odd, action="\\N\t?%s", reward=-1e300, propensity=1e-300)]
    assert import_records(db, tmp_path, records) == (8, 0, 0)
    assert [{name: getattr(row, name) for name in records[0]} for row in stored(db)] == records


def test_one_bad_row_stores_nothing_and_is_named(db, tmp_path):
    with pytest.raises(InvalidInputError) as caught:
        import_records(db, tmp_path, [log()] * 7, [log(), "", log(propensity=float("nan")), log(propensity=0), CUT_OFF])
    message = str(caught.value)
    assert "line 3: propensity must be a finite number, not nan" in message
    assert "line 4: propensity must be a probability above 0" in message
    assert "line 5: the row is not valid JSON: it is cut off" in message
    assert "--skip-invalid" in message
    assert (rows_in(db, decisions), catalogue.current_version(db)) == (0, 0)


def test_skipped_rows_go_to_a_file_that_can_be_mended_and_imported(db, tmp_path):
    assert import_records(db, tmp_path, [log(0), log(1, propensity=2), log(2), CUT_OFF], skip=True) == (2, 0, 2)
    first, second = map(json.loads, (tmp_path / "rejected.jsonl").read_text().splitlines())
    assert (first["_rejected"]["line"], first["_rejected"]["field"]) == (2, "propensity")
    assert second["_rejected"]["text"] == CUT_OFF
    assert import_records(db, tmp_path, [first | {"propensity": 0.2}]) == (1, 0, 0)
    assert [row.context["n"] for row in stored(db)] == [0, 2, 1]


def test_nothing_is_stored_where_the_bad_rows_cannot_be_kept(db, tmp_path):
    with pytest.raises(InvalidInputError, match="--rejected"):
        import_logs(db, [source(tmp_path, [log(), CUT_OFF])], ImportOptions(True, tmp_path / "no" / "such"))
    assert stored(db) == []


def test_the_same_file_adds_nothing_and_a_grown_one_adds_its_new_rows(db, tmp_path):
    assert import_records(db, tmp_path, [log()] * 4) == (4, 0, 0)
    assert import_records(db, tmp_path, [log()] * 4) == (0, 4, 0)
    assert import_records(db, tmp_path, [log()] * 7) == (3, 4, 0)
    assert import_records(db, tmp_path, [log()] * 4) == (0, 4, 0)
    assert import_records(db, tmp_path, [log()] * 8, [log()] * 8, [log()] * 9) == (2, 23, 0)
    assert len(stored(db)) == 9


def test_other_files_count_in_full_even_where_they_start_alike(db, tmp_path):
    import_records(db, tmp_path, [log(0), log(1), log(2)])
    assert import_records(db, tmp_path, [log(0), log(1), log(3)]) == (3, 0, 0)
    assert import_records(db, tmp_path, [log(2), log(1), log(0)]) == (3, 0, 0)


def test_a_file_whose_bad_rows_were_mended_or_deleted_adds_the_mended_alone(db, tmp_path):
    rows = [log(n) for n in range(8)]
    assert import_records(db, tmp_path, ["x", *rows[1:3], "x", "x", *rows[4:6], CUT_OFF], skip=True) == (4, 0, 4)
    assert import_records(db, tmp_path, rows) == (4, 4, 0)
    assert import_records(db, tmp_path, rows) == (0, 8, 0)
    assert sorted(row.context["n"] for row in stored(db)) == list(range(8))


def test_the_first_row_with_an_id_holds_and_a_dry_run_counts_alike(db, tmp_path):
    add_decision(db, "42")
    records = [
        log(1, decision_id=42),
        log(2, decision_id="b"),
        log(3, decision_id="b"),
        log(4),
        log(5, decision_id="b"),
    ]
    assert import_records(db, tmp_path, records, dry_run=True) == (2, 3, 0)
    assert rows_in(db, decisions) == 1
    assert import_records(db, tmp_path, records) == (2, 3, 0)
    assert [row.context for row in stored(db)] == [{}, {"n": 2}, {"n": 4}]


def test_a_failure_halfway_leaves_no_row_and_no_memory_of_the_file(db, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(imports.Import, "finish", lambda *_: 1 / 0)
        import_records(db, tmp_path, [log()] * 7)
    assert rows_in(db, decisions) == 0
    assert import_records(db, tmp_path, [log()] * 7) == (7, 0, 0)


def test_a_row_takes_the_catalogue_of_its_time_or_else_the_current_one(db, tmp_path):
    import_records(db, tmp_path, [log()])
    assert catalogue.ids(db) == ["a0"]
    for price, time in ((1, 100), (2, 200)):
        catalogue.put(db, [Action("a0", {"price": price})], clock=lambda time=time: time)
    import_records(db, tmp_path, [log(time=150), log(time=250), log(time=50), log(1)], [log(2)])
    assert [row.catalogue_version for row in stored(db)] == [None, 2, 3, 3, 3, 3]
    assert catalogue.ids(db) == ["a0"]


def test_fields_that_no_log_has_are_named(db, tmp_path):
    told = []
    import_logs(db, [source(tmp_path, [log(visitor=1, _note=2)])], ImportOptions(tell=told.append))
    assert "'visitor'" in told[-1]
    assert "_note" not in told[-1]


def fill_as_the_service_does(db):
    catalogue.put(db, [Action("a", {"price": 2}), Action("b")])
    made = {"model": "m1", "catalogue_version": 1, "exploration": 0.05, "cluster": "3", "cluster_map": "f00"}
    add_decision(db, "rewarded", **made, cluster_propensity=0.75, trial=1, model_probability=0.2, time=NOW - 900.25)
    add_reward(db, "rewarded", 2.5)
    add_decision(db, "silent", catalogue_version=1, exploration=0.05, context='{"code":"007","n":null}')
    add_decision(db, "open", time=NOW - 1)
    add_decision(db, "deferred", deferred=True)
    offer = Eligibility((Action("a", {"x": [1, 2]}, "c"), "b", "c"), ("c",))
    add_decision(db, "place", **made, eligibility=offer, slate_id="s", position=2, earlier='["b"]')


@pytest.mark.parametrize("format", ["jsonl", "csv", "parquet"])
def test_export_then_import_loses_no_meaning(db, tmp_path, format):
    from potec_trainer.ingest.formats.writers.records import write_logs

    with open_database(f"sqlite:///{tmp_path}/elsewhere.db") as elsewhere:
        fill_as_the_service_does(elsewhere)
        import_records(elsewhere, tmp_path, [log(weight=3), log(propensity=None)], propensities="uniform")
        exported = [logs.as_record(row) for row in stored(elsewhere)]
    with (tmp_path / "export").open("wb") as out:
        write_logs(exported, out, format, lambda _: [])
    assert import_logs(db, [FileSource(tmp_path / "export", "logs")]).imported == 7
    assert [logs.as_record(row) for row in stored(db)] == exported
    assert len(list(logs.read(db, RULES, NOW))) == 5
    assert logs.get(db, "silent", lambda _: logs.RewardRules(default=-1), NOW).reward == -1


def test_a_model_trial_or_version_from_elsewhere_is_never_taken_for_this_databases(db, tmp_path):
    import_records(
        db, tmp_path, [log(model="m1", trial=1, catalogue_version=9, exploration=0.1, cluster="3", cluster_map="f")]
    )
    (row,) = stored(db)
    assert (row.model, row.trial, row.catalogue_version, row.exploration) == (None, None, None, None)
    assert list(catalogue.read(db)) == [Action("a0")]

import pytest

from potec.errors import InvalidInputError
from potec.records import Action
from potec.store import catalogue
from potec_trainer.ingest.actions import import_actions
from potec_trainer.ingest.staging import ImportOptions
from tests.support.storing import import_records, log, source


def run(db, folder, records, replace=False, **options):
    how = ImportOptions(rejected=folder / "rejected.jsonl", **options)
    counts, outcome = import_actions(db, [source(folder, records, "actions")], how, replace=replace)
    return counts.imported, counts.duplicates, counts.rejected, outcome.retired


def test_the_last_row_of_an_action_holds_and_the_same_file_changes_nothing(db, tmp_path):
    records = [{"action": 42, "features": {"x": 1}}, {"action": "007", "cluster": 3}, {"action": "42"}]
    assert run(db, tmp_path, records) == (2, 1, 0, 0)
    assert run(db, tmp_path, records) == (0, 3, 0, 0)
    assert list(catalogue.read(db, 1)) == [Action("007", {}, "3"), Action("42")]
    assert catalogue.current_version(db) == 1


def test_replace_retires_the_rest_and_a_dry_run_only_counts(db, tmp_path):
    run(db, tmp_path, [{"action": "a"}, {"action": "b"}])
    assert run(db, tmp_path, [{"action": "c"}], replace=True, dry_run=True) == (1, 0, 0, 2)
    assert catalogue.ids(db) == ["a", "b"]
    assert run(db, tmp_path, [{"action": "c"}], replace=True) == (1, 0, 0, 2)
    assert catalogue.ids(db) == ["c"]


@pytest.mark.parametrize("records", [[], [{"action": "b"}, {"action": "a", "features": 1}]])
def test_replace_never_retires_an_action_for_a_fault_of_the_file(db, tmp_path, records):
    run(db, tmp_path, [{"action": "a"}])
    with pytest.raises(InvalidInputError, match="--replace would retire"):
        run(db, tmp_path, records, replace=True, skip_invalid=True)
    assert catalogue.ids(db) == ["a"]


def test_an_action_only_in_the_logs_is_not_served_even_if_the_logs_came_first(db, tmp_path):
    import_records(db, tmp_path, [log(0), log(1)])
    assert run(db, tmp_path, [{"action": "a1"}, {"action": "new"}]) == (2, 0, 0, 1)
    assert catalogue.ids(db) == ["a1", "new"]

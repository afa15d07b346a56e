import pytest

from potec.errors import InvalidInputError
from potec.store import import_history
from potec_trainer.ingest.formats.rows import SAMPLE_ROWS
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.source import FileSource
from potec_trainer.ingest.staging import ImportOptions
from tests.support.storing import log, source, stored, write_lines


def table(folder, *positions, feature="country"):
    rows = [f"sku,click,pscore,position,{feature}", *(f"a,1,0.5,{place},{feature}" for place in positions)]
    return FileSource(write_lines(folder / f"{len(list(folder.iterdir()))}.csv", rows), "logs")


def run(db, *sources, base=None):
    """Gives the positions that were stored, and what was said."""
    before, told = len(stored(db)), []
    import_logs(db, sources, ImportOptions(tell=told.append), position_base=base)
    return [row.position for row in stored(db)[before:]], "\n".join(told)


def test_one_base_holds_for_all_the_files_of_an_import(db, tmp_path):
    assert run(db, table(tmp_path, 1, 2), table(tmp_path, 0, 1), table(tmp_path, 2, ""))[0] == [2, 3, 1, 2, 3, None]


def test_a_zero_far_down_a_file_counts_too(db, tmp_path):
    assert run(db, source(tmp_path, [log(position=1)] * SAMPLE_ROWS + [log(position=0)]))[0][-2:] == [2, 1]


def test_a_later_file_with_the_same_columns_keeps_the_base(db, tmp_path):
    run(db, table(tmp_path, 0, 1))
    positions, told = run(db, table(tmp_path, 1, 2))
    assert positions == [2, 3]
    assert "in import 1" in told
    assert run(db, table(tmp_path, 1, 2, feature="city"))[0] == [1, 2]


def test_a_zero_that_contradicts_earlier_imports_names_them(db, tmp_path):
    run(db, table(tmp_path, 1, 2))
    positions, told = run(db, table(tmp_path, 0, 1))
    assert positions == [1, 2]
    assert "Warning: earlier imports with the same columns (1)" in told


def test_the_flag_decides_and_is_remembered_until_its_import_is_undone(db, tmp_path):
    assert run(db, table(tmp_path, 1), base=0)[0] == [2]
    assert run(db, table(tmp_path, 2))[0] == [3]
    import_history.undo(db, 2)
    import_history.undo(db, 1)
    assert run(db, table(tmp_path, 1))[0] == [1]
    with pytest.raises(InvalidInputError, match="counts from 1"):
        run(db, table(tmp_path, 0), base=1)


def test_an_export_counts_from_one_whatever_is_beside_it(db, tmp_path):
    export = source(tmp_path, [log(position=1, propensity_source="served")])
    assert run(db, export, table(tmp_path, 0))[0] == [1, 1]

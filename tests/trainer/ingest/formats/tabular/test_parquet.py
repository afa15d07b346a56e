import io
import json
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from potec.errors import InvalidInputError
from potec.store.database import open_database
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.reading import read_records
from potec_trainer.ingest.formats.tabular import partitions
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.source import FileSource

LOGS = {"action": ["a", "b"], "reward": [1, 0], "propensity": [0.5, 0.5]}


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(LOGS | columns), path)
    return path


def contexts(path, **options):
    return [record["context"] for _, _, record in read_records(path, "logs", ReadOptions(**options))]


def test_partitions_come_back_as_pyarrow_wrote_them(tmp_path):
    places = ["a/b=c", "São Paulo", "50%+1", None]
    columns = {"action": ["a"] * 4, "reward": [1] * 4, "place": places, "hour": [9, 10, -1, 0], "shop": ["007"] * 4}
    pq.write_to_dataset(pa.table(columns), tmp_path, partition_cols=["place", "hour", "shop"])
    assert sorted(contexts(tmp_path), key=lambda context: context["hour"]) == [
        {"place": "50%+1", "hour": -1, "shop": "007"},
        {"hour": 0, "shop": "007"},
        {"place": "a/b=c", "hour": 9, "shop": "007"},
        {"place": "São Paulo", "hour": 10, "shop": "007"},
    ]


def test_a_partition_may_have_a_role(tmp_path):
    table = pa.table(LOGS | {"date": ["2026-01-31"] * 2})
    pq.write_to_dataset(table, tmp_path, partition_cols=["date", "action", "reward"])
    records = [record for _, _, record in read_records(tmp_path, "logs")]
    assert [(record["action"], record["reward"]) for record in records] == [("a", 1), ("b", 0)]
    assert records[0]["time"].startswith("2026-01-31")


def test_a_file_has_its_partition_however_it_is_reached(tmp_path):
    path = write(tmp_path / "country=DE" / "_hour=9" / "part-0")
    for source in (tmp_path, path.parent.parent, path.parent, path):
        assert contexts(source) == [{"country": "DE", "_hour": 9}] * 2


def test_files_may_differ_in_their_columns_and_their_own_beat_the_partition(tmp_path):
    write(tmp_path / "country=DE" / "0.parquet", old=[1, 2])
    write(tmp_path / "country=FR" / "0.parquet", country=["fr", "be"], new=[3, 4])
    assert contexts(tmp_path) == [
        {"country": "DE", "old": 1},
        {"country": "DE", "old": 2},
        {"country": "fr", "new": 3},
        {"country": "be", "new": 4},
    ]


def test_markers_unfinished_work_and_links_add_no_rows(tmp_path):
    write(tmp_path / "k=a" / "0.parquet")
    write(tmp_path / "_temporary" / "0" / "0.parquet")
    for name, content in {"_SUCCESS": "", "_metadata": "PAR1", "k=a/.0.parquet.crc": "x", "k=a_$folder$": ""}.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "k=a" / "loop").symlink_to(tmp_path)
    assert contexts(tmp_path) == [{"k": "a"}] * 2


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("k=b/more.csv", "action\na", "'k=b/more.csv' in it is not Parquet"),
        ("k=b/0.parquet", "PAR1 and no more", "'k=b/0.parquet' is damaged"),
        ("_delta_log/0.json", "{}", "Delta Lake"),
        (".hoodie/hoodie.properties", "x", "Hudi"),
        ("metadata/v1.metadata.json", "{}", "Iceberg"),
        ("d/" * (partitions.MAX_DEPTH + 1) + "0.parquet", "", "deep"),
    ],
)
def test_a_folder_that_cannot_be_read_whole_is_refused_before_its_first_row(tmp_path, name, content, words):
    write(tmp_path / "k=a" / "0.parquet")
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).write_text(content)
    with pytest.raises(InvalidInputError, match=words):
        next(iter(read_records(tmp_path, "logs")))


def test_the_limits_are_for_the_whole_folder(tmp_path, monkeypatch):
    for number in range(3):
        write(tmp_path / f"{number}.parquet", text=["a" * 200_000, "b" * 200_000])
    assert len(contexts(tmp_path / "0.parquet", max_size_mb=1)) == 2
    with pytest.raises(InvalidInputError, match="--max-size-mb"):
        contexts(tmp_path, max_size_mb=1)
    monkeypatch.setattr(partitions, "MAX_ENTRIES", 2)
    with pytest.raises(InvalidInputError, match="more than 2 files"):
        contexts(tmp_path)


@pytest.fixture
def imported(tmp_path):
    with open_database(f"sqlite:///{tmp_path / 'potec.db'}") as db:

        def run(*paths):
            counts = import_logs(db, [FileSource(path, "logs") for path in paths])
            return counts.imported, counts.duplicates

        yield run


def test_a_folder_that_grows_anywhere_adds_only_its_new_files(tmp_path, imported):
    folder = tmp_path / "logs"
    first = write(folder / "country=DE" / "5.parquet")
    write(folder / "country=FR" / "5.parquet")
    assert imported(folder) == (4, 0)
    assert imported(folder) == (0, 4)
    assert imported(first) == (0, 2)
    write(folder / "country=AT" / "5.parquet")
    write(folder / "country=DE" / "0.parquet", device=["phone", "desk"])
    write(folder / "country=DE" / "6.parquet")
    assert imported(folder) == (6, 4)
    assert imported(folder.rename(tmp_path / "moved")) == (0, 10)


def test_files_that_were_imported_one_by_one_are_recognised_in_their_folder(tmp_path, imported):
    folder = tmp_path / "logs"
    assert imported(write(folder / "country=DE" / "0.parquet"), write(folder / "country=FR" / "0.parquet")) == (4, 0)
    unpartitioned = write(tmp_path / "0.parquet", device=["phone", "desk"])
    assert imported(unpartitioned) == (2, 0)
    unpartitioned.rename(folder / "country=FR" / "1.parquet")
    assert imported(folder) == (0, 6)


@pytest.mark.parametrize("as_folder", [True, False])
def test_a_file_imported_without_its_partition_stands_for_only_one_of_its_equals(tmp_path, imported, as_folder):
    assert imported(write(tmp_path / "0.parquet")) == (2, 0)
    paths = [write(tmp_path / "logs" / f"country={country}" / "0.parquet") for country in ("DE", "FR")]
    sources = [tmp_path / "logs"] if as_folder else paths
    assert imported(*sources) == (2, 2)
    assert imported(*sources) == (0, 4)


WITHOUT_PANDAS = """
import json, sys

class Blocker:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Blocker())
from potec_trainer.ingest.formats.reading import read_records

print(json.dumps([record["context"] for _, _, record in read_records("-", "logs")]))
"""


def test_nanoseconds_are_read_at_any_depth_with_or_without_pandas(files):
    moment, text = 1_769_851_800_123_456_789, "2026-01-31T09:30:00.123456789"
    stamp = pa.timestamp("ns")
    cases = {
        "top": (moment, stamp, text[:-3]),
        "struct": ({"seen": moment, "n": 1}, pa.struct({"seen": stamp, "n": pa.int8()}), {"seen": text, "n": 1}),
        "list": ([moment, None, -1], pa.list_(stamp), [text, None, "1969-12-31T23:59:59.999999999"]),
        "large": ([moment - 789], pa.large_list(stamp), [text[:-3]]),
        "fixed": ([moment], pa.list_(pa.timestamp("ns", "UTC"), 1), [f"{text}+00:00"]),
        "map": ([("a", [moment])], pa.map_(pa.string(), pa.list_(stamp)), {"a": [text]}),
        "spent": ([1_500_000_001], pa.list_(pa.duration("ns")), [1.5]),
        "clock": ([1_001], pa.list_(pa.time64("ns")), ["00:00:00.000001"]),
    }
    columns = {name: pa.array([value] * 2, kind) for name, (value, kind, _) in cases.items()}
    pq.write_table(pa.table(LOGS | columns), out := io.BytesIO())
    expected = [{name: read for name, (_, _, read) in cases.items()}] * 2
    assert [record["context"] for record in files.records(out.getvalue())] == expected
    done = subprocess.run([sys.executable, "-c", WITHOUT_PANDAS], input=out.getvalue(), capture_output=True, check=True)
    assert json.loads(done.stdout) == expected

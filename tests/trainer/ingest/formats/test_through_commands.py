import gzip
import json
import subprocess
import sys

import pytest

from tests.trainer.ingest.formats.tabular.test_saved_tables import CLEAN, FILES, RECORDS


def exported(potec, **how):
    return list(map(json.loads, potec("export", "logs", **how).stdout.splitlines()))


@pytest.mark.parametrize("way", ["zstd", "xlsx", "Parquet"])
def test_standard_input_takes_binary_formats(potec, tmp_path, way):
    command = [sys.executable, "-m", "potec_cli", "import", "logs", "-"]
    subprocess.run(command, input=FILES[way], cwd=tmp_path, check=True, capture_output=True)
    assert [log["context"] for log in exported(potec)] == [record["context"] for record in RECORDS]


def test_flags_reach_every_file_and_a_dry_run_shows_the_reading(potec, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(CLEAN.replace("click", "Gain").encode()))
    (tmp_path / "b").write_bytes("item_id;gain;pscore;city\nb;2,5;0,5;Köln\n".encode("cp1252"))
    command = ("import", "logs", "a.gz", "b", "--reward-column", "gain", "--ignore", "city")
    account = potec(*command, "--dry-run").stderr
    assert all(words in account for words in ("reward: column 'Gain'", "Windows-1252", "ignored: 'city'"))
    assert not (tmp_path / "potec.db").exists()
    potec(*command)
    assert [(log["reward"], "city" in log["context"]) for log in exported(potec)] == [
        (reward, False) for reward in (1, 0, 0, 2.5)
    ]


@pytest.mark.parametrize("name", ["logs.csv", "logs.parquet", "logs.dsjson"])
def test_an_export_moves_logs_to_another_database(potec, name):
    potec("import", "logs", "-", input=CLEAN)
    potec("export", "logs", "--out", name)
    other = {"POTEC_DATABASE_URL": "sqlite:///other.db"}
    potec("import", "logs", name, env=other)
    assert exported(potec, env=other) == exported(potec)

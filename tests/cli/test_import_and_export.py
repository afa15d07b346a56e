import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from potec.records import Action
from potec.store import catalogue
from potec.store.database import open_database
from potec.store.tables.logs import decisions
from tests.support.storing import add_decision, import_records, log, rows_in, stored, write_lines

# The real command, which stops for good once it has committed its second piece.
STALLING = """
import sys
from potec.store import bulk, imports
from potec_cli.main import main
bulk.MAX_CHUNK_ROWS, add, added = 5, imports.Import.add, []
def add_then_stall(*arguments):
    added.append(add(*arguments))
    if len(added) == 2:
        print("stalled", flush=True)
        sys.stdin.read()
    return added[-1]
imports.Import.add = add_then_stall
main()
"""


def test_files_and_standard_input_go_in_and_come_out_again(potec, tmp_path):
    (tmp_path / "items.csv").write_text("item_id,price\n007,9.5\n")
    (tmp_path / "shown.csv").write_text("country,item_id,click,pscore,decision_id\nNA,007,0,0.5,d1\n")
    potec("import", "actions", "items.csv")
    done = potec("import", "logs", "shown.csv", "-", "--json", input=json.dumps(log(decision_id="d2")))
    assert json.loads(done.stdout) == {"imported": 2, "duplicates": 0, "rejected": 0}
    assert "'pscore'" in done.stderr
    potec("import", "rewards", "-", input='{"decision_id": "d1", "reward": 3}')
    exported = potec("export", "logs", env={"POTEC_REWARD_AGGREGATION": "sum"}).stdout.splitlines()
    assert [(r["decision_id"], r["action"], r["reward"], r["model"]) for r in map(json.loads, exported)] == [
        ("d1", "007", 3, None),
        ("d2", "a0", 0, None),
    ]
    assert json.loads(potec("export", "actions").stdout) == {"action": "007", "features": {"price": 9.5}}
    potec("export", "logs", "--out", "all.parquet")
    assert (tmp_path / "all.parquet").read_bytes().startswith(b"PAR1")


def test_dsjson_lists_this_databases_catalogue_for_a_row_from_elsewhere(potec, tmp_path, sqlite_url):
    with open_database(sqlite_url) as db:
        catalogue.put(db, [Action("unrelated")])
        catalogue.put(db, [Action("a0"), Action("a1")], replace=True)
        import_records(db, tmp_path, [log(model="m1", catalogue_version=1)])
    event = json.loads(potec("export", "logs", "--format", "dsjson").stdout)
    assert sorted(action["_tag"] for action in event["c"]["_multi"]) == ["a0", "a1"]


def test_bad_rows_fail_the_command_or_go_to_a_file_that_overwrites_none(potec, tmp_path):
    write_lines(tmp_path / "day.jsonl", [log(), log(propensity=0)])
    (tmp_path / "day.rejected.jsonl").write_text("earlier")
    failed = potec("import", "logs", "day.jsonl", "--json", check=False)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "day.jsonl, line 2: propensity" in failed.stderr
    assert "day.rejected-2.jsonl" in potec("import", "logs", "day.jsonl", "--skip-invalid").stderr
    assert (tmp_path / "day.rejected.jsonl").read_text() == "earlier"
    assert json.loads((tmp_path / "day.rejected-2.jsonl").read_text())["propensity"] == 0


def test_a_dry_run_of_a_query_shows_the_reading_and_stores_nothing(potec, tmp_path, sqlite_url):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as shop:
        shop.execute("CREATE TABLE shown AS SELECT 'FI' AS country, 'a' AS offer, 1 AS click")
    query = ["--from-sql", "sqlite:///shop.db", "--query", "SELECT * FROM shown"]
    done = potec("import", "logs", *query, "--action-column", "offer", "--propensities", "uniform", "--dry-run")
    assert json.loads(done.stdout.splitlines()[0]) == {"context": {"country": "FI"}, "action": "a", "reward": 1}
    with open_database(sqlite_url) as db:
        assert (rows_in(db, decisions), catalogue.current_version(db)) == (0, 0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("import logs missing.jsonl", "missing.jsonl"),
        ("import logs --query SELECT", "--from-sql together with --query"),
        ("import logs a.jsonl --skip-invalid --rejected a.jsonl", "overwrite the input"),
        ("export logs --out potec.db", "overwrite the database"),
    ],
)
def test_a_mistake_is_explained(potec, sqlite_url, arguments, cause):
    done = potec(*arguments.split(), check=False)
    assert done.returncode == 1
    assert cause in done.stderr


def test_a_running_import_blocks_no_write_and_a_killed_one_leaves_nothing(db, database_url, tmp_path):
    records = [log(n, decision_id=n) for n in range(20)]
    write_lines(tmp_path / "logs.jsonl", records)
    (tmp_path / ".env").write_text(f"POTEC_DATABASE_URL={database_url}")
    command = [sys.executable, "-c", STALLING, "import", "logs", "logs.jsonl"]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as importer:
        assert importer.stdout.readline().strip() == b"stalled"
        add_decision(db, "served")
        importer.send_signal(signal.SIGKILL)
    assert (rows_in(db, decisions), len(stored(db))) == (11, 1)
    assert import_records(db, tmp_path, [log(decision_id="other")]) == (1, 0, 0)
    assert [row.decision_id for row in stored(db)] == ["served", "other"]
    assert import_records(db, tmp_path, records) == (20, 0, 0)


def test_events_are_imported_by_their_flags_and_exported(potec):
    table = "who;sku;spent;when\nu1;007;2,5;31.01.2026 10:00\n;008;1,5;31.01.2026 11:00\n"
    flags = ["--subject-column", "who", "--value-column", "spent", "--time-column", "when", "--event-type", "purchase"]
    done = potec("import", "events", "-", *flags, "--timezone", "Europe/Paris", "--json", input=table)
    assert json.loads(done.stdout) == {"imported": 1, "duplicates": 0, "rejected": 1}
    expected = {"subject": "u1", "action": "007", "type": "purchase", "value": 2.5}
    assert json.loads(potec("export", "events").stdout) == expected | {"time": "2026-01-31T09:00:00.000000Z"}

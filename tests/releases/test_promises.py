"""The two promises: what a release stored still opens, and what it offered still works.

Each folder here was recorded from one release, and is never edited:

- potec.db.xz: a SQLite database with imported logs, served decisions and slates, catalogue changes and two models.
- postgresql.sql: the same release's tables on PostgreSQL, from `pg_dump --schema-only`.
- policy.zip.xz: a file from `Policy.save`.
- logs.jsonl.xz: the file that was imported.
- seen.json.xz: what the release's commands, routes and functions answered.
- names.json: the public Python names, from `python -m tests.support.public_names`.
"""

import json
import lzma
import math
import re
import sqlite3
from contextlib import closing
from functools import cache
from pathlib import Path

import psycopg
import pytest
import typer

from potec import load
from potec_cli.main import build_app
from tests.support.public_names import public_names
from tests.support.server import serving

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/seen.json.xz"))
SETTINGS = {"POTEC_REWARD_WINDOW_SECONDS": "0", "POTEC_PROMOTION": "always"}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@cache
def seen_in(release):
    return json.loads(lzma.decompress((release / "seen.json.xz").read_bytes()))


def unpacked(release, name, folder):
    (folder / name).write_bytes(lzma.decompress((release / f"{name}.xz").read_bytes()))
    return folder / name


def assert_kept(old, new, where):
    """Objects may gain keys, and numbers may differ as they do between processors."""
    if isinstance(old, dict):
        assert isinstance(new, dict) and old.keys() <= new.keys(), where
        for key in old:
            assert_kept(old[key], new[key], f"{where}.{key}")
    elif isinstance(old, list):
        assert isinstance(new, list) and len(old) == len(new), where
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            assert_kept(before, after, f"{where}[{index}]")
    elif isinstance(old, float):
        assert math.isclose(old, new, rel_tol=1e-4), where
    else:
        assert old == new, where


def copy_to_postgres(release, sqlite_file, url):
    """Fills the release's own PostgreSQL tables with the rows of its SQLite database."""
    with closing(sqlite3.connect(sqlite_file)) as source, psycopg.connect(url) as target:
        target.execute((release / "postgresql.sql").read_text())
        tables = source.execute("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'")
        for (table,) in tables.fetchall():
            rows = source.execute(f"SELECT * FROM {table}")
            names = [column[0] for column in rows.description]
            quoted = ", ".join(f'"{name}"' for name in names)
            with target.cursor().copy(f"COPY {table} ({quoted}) FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
            if "key" in names:
                target.execute(f"SELECT setval(pg_get_serial_sequence('{table}', 'key'), max(key)) FROM {table}")


@pytest.fixture(params=["sqlite", "postgresql"])
def released_database(request, release, tmp_path):
    sqlite_file = unpacked(release, "potec.db", tmp_path)
    if request.param == "sqlite":
        yield f"sqlite:///{sqlite_file}"
        return
    postgres = request.getfixturevalue("postgres")
    url = postgres.new_database(migrated=False)
    copy_to_postgres(release, sqlite_file, url)
    yield url
    postgres.drop_database(url)


def test_there_is_a_release_to_hold_to():
    assert RELEASES


def test_a_released_database_opens_whole_and_goes_on_working(release, released_database, potec, tmp_path):
    seen = seen_in(release)
    offered = seen["offered"]

    def lines(*arguments):
        done = potec(*arguments, env=SETTINGS | {"POTEC_DATABASE_URL": released_database})
        return [json.loads(line) for line in done.stdout.splitlines()]

    lines("migrate")
    assert_kept(offered["logs"], lines("export", "logs"), "logs")
    assert_kept(offered["actions"], lines("export", "actions"), "actions")
    assert_kept(offered["first actions"], lines("export", "actions", "--version", 1), "first actions")
    assert_kept(offered["models"], lines("models", "list", "--json")[0]["models"], "models")

    (tmp_path / "asked.jsonl").write_text("".join(json.dumps({"context": each}) + "\n" for each in seen["contexts"]))
    assert_kept(offered["predictions"], lines("predict", "asked.jsonl", "--greedy"), "predictions")

    with serving(released_database, reward_window_seconds=0) as server:
        retries = [server.http.post(path, json=body).json() for path, body in seen["requests"]]
        paths = server.http.get("/openapi.json").json()["paths"]
        metrics = re.findall(r"^# TYPE (potec_\w+)", server.http.get("/metrics").text, re.MULTILINE)
        fresh = server.http.post("/v1/decisions", json={"context": seen["contexts"][0]})
    assert_kept(offered["retries"], retries, "retries")
    assert_kept(offered["routes"], {path: dict.fromkeys(methods, True) for path, methods in paths.items()}, "routes")
    assert offered["metrics"].keys() <= set(metrics)
    assert fresh.json()["model"] == offered["models"][0]["model"]

    assert lines("import", "logs", unpacked(release, "logs.jsonl", tmp_path), "--json")[0]["imported"] == 0

    # The quickest training will do: what is tested is that the old rows and models are read.
    trained = lines("train", "--json", "--method", "potec-plain", "--max-rows", 500)[0]
    assert trained["rows"] + trained["judged"]["rows"] == 1 + sum("unfit" not in log for log in offered["logs"])
    assert trained["status"] == "live"
    assert lines("evaluate", "--json", "--model", offered["models"][0]["model"])[0]["estimate"]["value"] > 0


def test_a_saved_policy_gives_the_same_probabilities(release, tmp_path):
    seen = seen_in(release)
    policy = load(unpacked(release, "policy.zip", tmp_path))
    probabilities = [policy.probabilities(context, exclude=["sku-001000"]) for context in seen["contexts"][:5]]
    rewards = [policy.expected_reward(context, "sku-001007") for context in seen["contexts"]]
    assert_kept(seen["offered"]["probabilities"], probabilities, "probabilities")
    assert_kept(seen["offered"]["expected rewards"], rewards, "expected rewards")


def test_every_released_flag_is_still_taken(release):
    root = typer.main.get_command(build_app())
    for words, flags in seen_in(release)["offered"]["flags"].items():
        command = root
        for word in words.split():
            command = command.commands[word]
        taken = {name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts)}
        assert flags.keys() - {"--help"} <= taken, words


def test_every_released_call_in_python_is_still_accepted(release):
    today = public_names()
    for name, old in json.loads((release / "names.json").read_text()).items():
        new = today[name]
        assert set(old.get("bases", ())) <= set(new.get("bases", ())), name
        by_name = {parameter["name"]: parameter for parameter in new["parameters"]}
        for index, parameter in enumerate(old["parameters"]):
            kept = by_name.pop(parameter["name"])
            assert parameter["required"] or not kept["required"], (name, parameter)
            if parameter["kind"] in POSITIONAL:
                assert kept is new["parameters"][index] and kept["kind"] in POSITIONAL, (name, parameter)
        assert not any(added["required"] for added in by_name.values()), name

"""The commands run inside the test's process here. tests/test_shop.py runs them as processes."""

import gc
import json

import pytest
from typer.testing import CliRunner

from potec.errors import PotecError
from potec.findings import TrainingSummary
from potec.model import EVENTS_METHOD
from potec.store import catalogue, models
from potec.store.database import open_database
from potec_cli.main import build_app
from tests.support.models import small_catalogue, small_model
from tests.support.storing import log, write_lines


@pytest.fixture
def run(tmp_path, sqlite_url, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gc, "set_threshold", lambda _: None)
    app = build_app()

    def run(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert not done.exit_code, done.output
        return done

    return run


def records(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_a_new_scenario_starts_from_the_events_model_and_logs_a_campaign(run, sqlite_url, tmp_path):
    assert "no model until `potec train --scenario early`" in run("scenarios", "add", "early").stdout
    with open_database(sqlite_url) as db:
        catalogue.put(db, small_catalogue())
        original = models.save(db, small_model(), TrainingSummary(method=EVENTS_METHOD), "live")
        models.save(db, small_model(seed=1), TrainingSummary(method="potec"), "live")

    assert f"copy of {original}" in run("scenarios", "add", "email", "--set", "exploration=0.2").stdout
    assert "is waiting" in run("scenarios", "add", "careful", "promotion=manual").stdout
    assert "No action of the catalogue passes" in run("scenarios", "set", "email", 'filter={"knid": "k1"}').stderr
    run("scenarios", "set", "email", "--set", 'filter={"kind": "k1"}', "--unset", "exploration")
    listed = {each["name"]: each for each in json.loads(run("scenarios", "list", "--json").stdout)}
    assert list(listed) == ["default", "careful", "early", "email"]
    assert (listed["email"]["settings"], listed["careful"]["live"]) == ({"filter": {"kind": "k1"}}, None)

    people = write_lines(tmp_path / "people.jsonl", [{"subject": "u", "scenario": "email"}])
    run("predict", people, "--scenario", "email", "--log", "--filter", '{"price": 1.5}')
    (logged,) = records(run("export", "logs", "--scenario", "email"))
    assert (logged["action"], logged["model"], logged["context"]) == ("a1", listed["email"]["live"], {"history": []})
    assert not records(run("export", "logs", "--scenario", "default"))
    with pytest.raises(PotecError, match="scenario: is not 'default'"):
        run("predict", people)


@pytest.mark.parametrize("format", ["jsonl", "csv", "parquet", "dsjson"])
def test_an_export_carries_the_scenarios_to_another_database(run, tmp_path, monkeypatch, format):
    run("scenarios", "add", "email")
    run("import", "logs", write_lines(tmp_path / "logs.jsonl", [log(0), log(1, scenario="email")]))
    run("export", "logs", "--out", f"all.{format}")

    monkeypatch.setenv("POTEC_DATABASE_URL", "sqlite:///other.db")
    with pytest.raises(PotecError, match="'email' is not a scenario"):
        run("import", "logs", f"all.{format}")
    run("scenarios", "add", "email")
    run("import", "logs", f"all.{format}")
    assert [each.get("scenario") for each in records(run("export", "logs"))] == [None, "email"]


def test_a_column_named_scenario_is_a_feature_until_there_are_scenarios(run, tmp_path):
    table = tmp_path / "logs.csv"
    table.write_text("scenario,action,reward,propensity\nrainy,a,1,0.5\n")
    run("import", "logs", table)
    assert "scenario" not in run("export", "logs", "--format", "csv").stdout.splitlines()[0]

    run("scenarios", "add", "email")
    table.write_text("scenario,action,reward,propensity\nemail,b,1,0.5\n")
    assert "email (1)" in run("import", "logs", table).stderr
    found = [(each["context"], each.get("scenario")) for each in records(run("export", "logs"))]
    assert found == [({"scenario": "rainy"}, None), ({}, "email")]


def test_commands_refuse_an_unknown_scenario_and_pruning_minds_each_ones_window(run, tmp_path, monkeypatch):
    monkeypatch.setattr("logging.config.dictConfig", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    run("scenarios", "add", "email", "reward_window_seconds=604800")
    file = write_lines(tmp_path / "logs.jsonl", [log(0, time=0)])
    commands = ["train", "evaluate", "report", "lift", "schedule", "export logs", "prune --older-than 90d"]
    commands += ["models list", "models review", "models rollback", "models promote m1", "models export m1 out"]
    for command in [*commands, *(f"{each} {file.name}" for each in ("predict", "import logs", "import rewards"))]:
        with pytest.raises(PotecError, match=r"'emial' is not a scenario\. Did you mean 'email'"):
            run(*command.split(), "--scenario", "emial")

    run("import", "logs", file)
    run("import", "logs", file, "--scenario", "email")
    with pytest.raises(PotecError, match="window of 604800 seconds in the scenario email"):
        run("prune", "--older-than", "1d")
    assert json.loads(run("prune", "--older-than", "30d", "--json").stdout)["decisions"] == 2

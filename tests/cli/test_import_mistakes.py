"""What the import commands say and return when the input or the flags are wrong."""

import gc
import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from potec.store.database import open_database
from potec_cli.commands.importing import app
from tests.support.storing import stored

BLANK_REVENUE = "country,sku,revenue,propensity\nDE,SKU-1,24.90,0.2\nDE,SKU-2,,0.1\nFR,SKU-1,NULL,0.2\n"
COSTS = "tier,action,cost,probability\ngold,1,-1,0.5\nnew,2,0,0.5\nnew,1,2.5,0.5\n"


@pytest.fixture
def run(tmp_path, sqlite_url, monkeypatch):
    """Runs `potec import` in this process. A text becomes the file `input`, and an error is left in `exception`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("POTEC_DATABASE_URL", sqlite_url)
    thresholds = gc.get_threshold()

    def invoke(arguments, text=None):
        if text is not None:
            Path("input").write_text(text)
        return CliRunner().invoke(app, ["import", *arguments.split()])

    yield invoke
    gc.set_threshold(*thresholds)


@pytest.fixture
def rewards(sqlite_url):
    with open_database(sqlite_url) as db:
        yield lambda: [row.reward for row in stored(db)]


def test_a_cost_taken_for_the_reward_is_warned_of_and_the_import_says_how_to_undo_it(run, rewards):
    assert "--cost-column" in str(run("logs input", COSTS).exception)
    wrong = run("logs input --reward-column cost")
    assert re.search("Warning: column 'cost'.*--cost-column", wrong.stderr)
    assert "potec import list" in run("logs input --cost-column cost").stderr
    assert re.search(r"1 +\S+Z +logs +3 +input", run("list").stdout)
    assert [entry["number"] for entry in json.loads(run("list --json").stdout)] == [1]
    assert "Removed the logs of import 1 (3)" in run(re.search("`potec import (undo 1)`", wrong.stderr)[1]).stdout
    assert json.loads(run("logs input --cost-column cost --dry-run --json").stdout)["sample"][0]["reward"] == 1
    assert "Warning" not in run("logs input --cost-column cost").stderr
    assert str(rewards()) == "[1.0, 0.0, -2.5]"


def test_costs_can_be_json_and_can_come_later(run, rewards):
    record = {"decision_id": "d", "context": {}, "action": "a", "propensity": 1}
    run("logs input --rewards-later", json.dumps(record))
    run("logs input --cost-column reward", json.dumps(record | {"decision_id": "e", "reward": 2}))
    run("rewards input --cost-column loss", '{"decision_id": "d", "loss": 3}')
    assert rewards() == [-3, -2]
    assert "not both" in str(run("logs input --cost-column cost --reward-column tier", COSTS).exception)


def test_a_blank_reward_is_pointed_to_the_default_and_not_to_skipping(run, rewards):
    refusal = str(run("logs input", BLANK_REVENUE).exception)
    assert "--rewards-later" in refusal
    assert "--skip-invalid" not in refusal
    assert re.search("Warning: .*--rewards-later", run("logs input --skip-invalid --dry-run").stderr)
    run("logs input --rewards-later")
    assert rewards() == [24.9, 0, 0]


@pytest.mark.parametrize("kind", ["logs", "actions", "rewards"])
def test_an_empty_file_gets_a_warning_and_one_without_a_usable_row_fails(run, kind):
    for text in ("", "decision_id,action,reward,propensity\n"):
        empty = run(f"{kind} input", text)
        assert empty.exit_code == 0
        assert "Warning: input is empty" in empty.stderr
    unusable = run(f"{kind} input --skip-invalid --json", '{"action": [], "reward": [], "propensity": 1}\n')
    assert "Every row of input" in str(unusable.exception)
    assert json.loads(unusable.stdout)["rejected"] == 1


def test_a_file_whose_rows_are_all_skipped_fails_but_costs_the_others_nothing(run, rewards):
    Path("good.csv").write_text("sku,click,pscore\na,1,0.5\n")
    event = {"_skipLearn": True, "_label_cost": 0, "_label_probability": 1, "_labelIndex": 0, "a": [1], "p": [1]}
    done = run("logs input good.csv", json.dumps(event | {"c": {"_multi": [{"_tag": "a"}]}}))
    assert "Every row of input" in str(done.exception)
    assert rewards() == [1]

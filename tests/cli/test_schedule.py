import json
import os
import signal
import subprocess

import pytest

from potec.store import models, runs
from potec.store.database import open_database
from potec_trainer.simulation.files import log_record
from potec_trainer.simulation.shop import Shop
from tests.support.server import PATIENCE, POTEC, environment, wait_for


def test_a_killed_training_is_reported_and_the_next_makes_the_model(potec, sqlite_url, tmp_path):
    logs = map(log_record, Shop(products=20).logs(600))
    potec("import", "logs", "-", input="\n".join(map(json.dumps, logs)))
    log = tmp_path / "schedule.log"

    def lines(message):
        return [json.loads(line) for line in log.read_text().split("\n")[:-1] if f'"message":"{message}' in line]

    with log.open("w") as out, open_database(sqlite_url) as db:
        command = [*POTEC, "schedule", "--every", "1s", "--", "--seed", "7"]
        scheduler = subprocess.Popen(command, cwd=tmp_path, env=environment(sqlite_url), stderr=out)
        try:
            os.kill(wait_for(lambda: lines("Training has started"))[0]["trainer"], signal.SIGKILL)
            wait_for(lambda: lines("Too few new rows"), 5 * PATIENCE)
        finally:
            scheduler.terminate()
            code = scheduler.wait(PATIENCE)

        [model] = models.listing(db)
        assert [(run.outcome, run.model) for run in runs.listing(db)] == [("trained", model.model), ("crashed", None)]
    assert model.summary.seed == 7
    assert "signal 9" in lines("Training failed")[0]["cause"]
    assert code == 0


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--every", "10"], "with its unit"),
        (["--every", "1h", "--cron", "@daily"], "not both"),
        (["--", "--sede", "1"], "--sede"),
    ],
)
def test_a_mistake_is_refused_at_the_start(potec, flags, said):
    done = potec("schedule", *flags, check=False, timeout=PATIENCE, env={"COLUMNS": 200})

    assert done.returncode
    assert said in done.stderr

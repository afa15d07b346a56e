"""`potec evaluate` and `potec report`"""

import time
from pathlib import Path
from typing import Annotated

import typer

from potec.records import DEFAULT_SCENARIO
from potec_cli.scenario_flag import ScenarioName, open_scenario

app = typer.Typer()

ModelName = Annotated[
    str | None, typer.Option(help="live, latest or a model's id.", show_default="live, or else latest")
]


@app.command()
def evaluate(
    model: ModelName = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    scenario: ScenarioName = DEFAULT_SCENARIO,
) -> None:
    """Estimate a model's mean reward from logs that it was not trained on, and check the logs."""
    import orjson

    from potec_trainer import progress
    from potec_trainer.evaluation import stored
    from potec_trainer.evaluation.verdict import evaluation_text

    with open_scenario(scenario) as (db, chosen), progress.shown():
        found = stored.evaluate(db, chosen.settings, model, time.time()).found
    print(orjson.dumps(found).decode() if as_json else evaluation_text(found))


@app.command()
def report(
    model: ModelName = None,
    out: Annotated[Path, typer.Option(dir_okay=False, help="The file to write.")] = Path("potec-report.html"),
    scenario: ScenarioName = DEFAULT_SCENARIO,
) -> None:
    """Write a model's evaluation, clusters and training curves as one self-contained HTML page."""
    from potec_trainer import progress
    from potec_trainer.evaluation.report.page import page

    with open_scenario(scenario) as (db, chosen), progress.shown():
        content = page(db, chosen.settings, model, time.time())
    out.write_text(content, encoding="utf-8")
    print(f"Wrote {out}.")

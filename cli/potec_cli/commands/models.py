"""`potec models ...`"""

from pathlib import Path
from typing import Annotated

import typer

from potec.records import DEFAULT_SCENARIO
from potec_cli.scenario_flag import ScenarioName, open_scenario

app = typer.Typer()
group = typer.Typer(help="List, promote, roll back, review and export models.", no_args_is_help=True)
app.add_typer(group, name="models")

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ModelName = Annotated[
    str, typer.Argument(metavar="ID", help="A model's id or the start of it (such as m3), live or latest.")
]
Reason = Annotated[str | None, typer.Option(help="Recorded with the change.")]


@group.command("list")
def list_models(as_json: AsJson = False, scenario: ScenarioName = DEFAULT_SCENARIO) -> None:
    """Show the stored models, any trial, and the changes of the live model."""
    import json
    from dataclasses import asdict

    from potec.promotion.overview import overview, overview_text

    with open_scenario(scenario) as (db, _):
        found = overview(db)
    print(json.dumps(asdict(found)) if as_json else overview_text(found, scenario))


@group.command()
def promote(model: ModelName, reason: Reason = None, scenario: ScenarioName = DEFAULT_SCENARIO) -> None:
    """Make a model live, whatever its status. This ends any trial."""
    from potec.promotion.manual import promote_manually

    with open_scenario(scenario) as (db, _):
        print(promote_manually(db, model, reason))


@group.command()
def rollback(reason: Reason = None, scenario: ScenarioName = DEFAULT_SCENARIO) -> None:
    """Make the previous live model live again. This ends any trial."""
    from potec.promotion.manual import roll_back_manually

    with open_scenario(scenario) as (db, _):
        print(roll_back_manually(db, reason))


@group.command()
def review(as_json: AsJson = False, scenario: ScenarioName = DEFAULT_SCENARIO) -> None:
    """Widen, promote or end the running trial, if its results so far allow. It is safe to run at any rate."""
    import json
    import time
    from dataclasses import asdict

    from potec.promotion.review import review as review_trial

    with open_scenario(scenario) as (db, chosen):
        result = review_trial(db, chosen.settings, time.time())
    print(json.dumps(asdict(result)) if as_json else result.finding)


@group.command()
def export(
    model: ModelName,
    folder: Annotated[Path, typer.Argument(help="It is made if it is missing.")],
    scenario: ScenarioName = DEFAULT_SCENARIO,
) -> None:
    """Write a model's ONNX graphs, encoders and table of actions to a folder."""
    from potec.store import models

    with open_scenario(scenario) as (db, _):
        name = models.resolve(db, model)
        models.export(db, name, folder)
    print(f"Wrote {name} to {folder}.")

"""`potec lift`"""

from typing import Annotated

import typer

from potec.records import DEFAULT_SCENARIO
from potec_cli.scenario_flag import ScenarioName, open_scenario

app = typer.Typer()


@app.command()
def lift(
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Count only decisions from this time on, such as 2026-01-31.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    scenario: ScenarioName = DEFAULT_SCENARIO,
) -> None:
    """Compare the rewards with those of the control group, which gets your baseline. It may be read at any rate."""
    import json
    import time
    from dataclasses import asdict

    from potec.checking import check_time
    from potec.promotion.lift import lift_text, measure

    start = None if since is None else check_time(since, "--since")
    with open_scenario(scenario) as (db, chosen):
        found = measure(db, chosen.settings, time.time(), start)
    print(json.dumps(asdict(found)) if as_json else lift_text(found))

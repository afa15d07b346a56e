"""`potec prune`"""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import orjson
import typer

from potec.errors import InvalidInputError
from potec.records import DEFAULT_SCENARIO
from potec_cli.durations import duration
from potec_cli.scenario_flag import OneOrAllScenarios

if TYPE_CHECKING:
    from potec.scenarios import Scenario

app = typer.Typer()


@app.command()
def prune(
    older_than: Annotated[
        float | None, typer.Option(parser=duration, metavar="AGE", help="For decisions and models, such as 90d or 26w.")
    ] = None,
    events_older_than: Annotated[
        float | None, typer.Option(parser=duration, metavar="AGE", help="For events. Without it, every event is kept.")
    ] = None,
    models_only: Annotated[bool, typer.Option("--models-only", help="Keep every decision.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count what would go, and delete nothing.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
    scenario: OneOrAllScenarios = None,
) -> None:
    """Delete old decisions or events, and the old models that no decision, trial or rollback needs."""
    from potec.settings import load_settings
    from potec.store import events, pruning, scenarios
    from potec.store.database import open_database

    if older_than is None and events_older_than is None:
        raise typer.BadParameter("give --older-than for decisions and models, --events-older-than for events, or both")
    if models_only and events_older_than is not None:
        raise InvalidInputError("Give --models-only or --events-older-than, not both.")
    if scenario is not None and events_older_than is not None:
        raise InvalidInputError("All scenarios share the events. Give --scenario or --events-older-than, not both.")
    settings = load_settings()

    now = time.time()
    pruned = pruning.Pruned()
    pruned_events = None
    with open_database(settings.database_url, create=False) as db:
        if older_than is not None:
            names = scenarios.names(db) if scenario is None else [scenario]
            for chosen in (scenarios.get(db.for_scenario(name), settings) for name in names):
                if not models_only:
                    _check_that_no_reward_is_awaited(older_than, chosen)
            pruned = pruning.prune(db, now - older_than, scenarios=names, models_only=models_only, dry_run=dry_run)
        if events_older_than is not None:
            pruned_events = pruning.prune_events(db, now - events_older_than, dry_run=dry_run)
        kept_events = pruned_events is None and not models_only and events.any_stored(db)

    result = asdict(pruned)
    counts = f"decisions: {pruned.decisions:,}, rewards: {pruned.rewards:,}, models: {len(pruned.models):,}"
    if pruned_events is not None:
        result["events"] = pruned_events
        counts += f", events: {pruned_events:,}"
    typer.echo(orjson.dumps(result) if as_json else f"{'Would delete' if dry_run else 'Deleted'} {counts}.")
    if kept_events and not as_json:
        typer.echo("Every event is kept. --events-older-than deletes old ones.")


def _check_that_no_reward_is_awaited(older_than: float, scenario: "Scenario") -> None:
    settings = scenario.settings
    whose = "" if scenario.name == DEFAULT_SCENARIO else f" in the scenario {scenario.name}"
    windows = {"reward": settings.reward_window_seconds}
    if settings.event_rewards:
        windows["attribution"] = settings.attribution_seconds
    for name, seconds in windows.items():
        if older_than < seconds:
            raise InvalidInputError(
                f"--older-than is shorter than the {name} window of {seconds:g} seconds{whose}, so it would delete "
                "decisions that await their reward. Give a longer age."
            )

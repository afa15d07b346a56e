"""`potec prune`"""

import time
from typing import Annotated

import orjson
import typer

from potec.errors import InvalidInputError
from potec_cli.durations import duration

app = typer.Typer()


@app.command()
def prune(
    older_than: Annotated[float, typer.Option(parser=duration, metavar="AGE", help="Such as 90d or 26w.")],
    models_only: Annotated[bool, typer.Option("--models-only", help="Keep every decision.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count what would go, and delete nothing.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
) -> None:
    """Delete old decisions, and the old models that no decision, trial or rollback needs."""
    from potec.settings import load_settings
    from potec.store import pruning
    from potec.store.database import open_database

    settings = load_settings()
    if older_than < settings.reward_window_seconds and not models_only:
        raise InvalidInputError(
            f"--older-than is shorter than the reward window of {settings.reward_window_seconds:g} seconds, so it "
            "would delete decisions that await their reward. Give a longer age."
        )
    with open_database(settings.database_url, create=False) as db:
        pruned = pruning.prune(db, time.time() - older_than, models_only=models_only, dry_run=dry_run)
    counts = f"decisions: {pruned.decisions:,}, rewards: {pruned.rewards:,}, models: {len(pruned.models):,}"
    typer.echo(orjson.dumps(pruned) if as_json else f"{'Would delete' if dry_run else 'Deleted'} {counts}.")

"""`potec erase`"""

from typing import Annotated

import orjson
import typer

app = typer.Typer()


@app.command()
def erase(
    subject: Annotated[str, typer.Argument(help="The subject's id. Put -- before one that starts with a dash.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count what would go, and delete nothing.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")] = False,
) -> None:
    """Delete one subject's events, decisions and rewards."""
    from potec.checking import check_id
    from potec.settings import load_settings
    from potec.store import personal_data
    from potec.store.database import open_database

    check_id(subject, "SUBJECT")
    with open_database(load_settings().database_url, create=False) as db:
        erased = personal_data.erase(db, subject, dry_run=dry_run)
    counts = f"events: {erased.events:,}, decisions: {erased.decisions:,}, rewards: {erased.rewards:,}"
    typer.echo(orjson.dumps(erased) if as_json else f"{'Would delete' if dry_run else 'Deleted'} {counts}.")

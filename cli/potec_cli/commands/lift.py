"""`potec lift`"""

from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def lift(
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Count only decisions from this time on, such as 2026-01-31.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Compare the rewards with those of the control group, which gets your baseline. It may be read at any rate."""
    import json
    import time
    from dataclasses import asdict

    from potec.checking import check_time
    from potec.promotion.lift import lift_text, measure
    from potec.settings import load_settings
    from potec.store.database import open_database

    start = None if since is None else check_time(since, "--since")
    settings = load_settings()
    with open_database(settings.database_url, create=False) as db:
        found = measure(db, settings, time.time(), start)
    print(json.dumps(asdict(found)) if as_json else lift_text(found))

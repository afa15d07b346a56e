import sys

import typer

app = typer.Typer()
group = typer.Typer(help="Write the logs or the catalogue out.", no_args_is_help=True)
app.add_typer(group, name="export")


@group.command()
def logs() -> None:
    """Write every decision, imported or served, as a log record that can be imported again."""
    import time

    import orjson

    from potec.settings import load_settings
    from potec.store import logs
    from potec.store.database import open_database

    settings = load_settings()
    with open_database(settings.database_url) as db:
        for log in logs.read(db, logs.RewardRules.of(settings), time.time(), fit_only=False):
            sys.stdout.buffer.write(orjson.dumps(logs.as_record(log)) + b"\n")

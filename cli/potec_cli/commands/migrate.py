"""`potec migrate`"""

import typer

app = typer.Typer()


@app.command()
def migrate() -> None:
    """Bring the database's schema up to date. A new SQLite file needs no such step."""
    from potec.settings import load_settings
    from potec.store.database import connect, schema
    from potec.store.tables import REVISIONS

    with connect(load_settings().database_url) as db:
        found = schema.migrate(db)
    newest = REVISIONS[-1]
    typer.echo(f"The schema {'was already' if found == newest else 'is now'} at revision {newest}.", err=True)

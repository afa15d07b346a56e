"""`potec serve`."""

from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def serve(
    host: Annotated[str, typer.Option(help="The address to listen on. Beyond loopback, set keys.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="With 0, any free port; the log names it.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="Processes. Each can keep about one core busy.")] = 1,
) -> None:
    """Answer requests for decisions and take rewards, over HTTP."""
    from potec.settings import load_settings
    from potec_service import server

    server.serve(load_settings(), host, port, workers)

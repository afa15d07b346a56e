"""`potec experiment`"""

import math
import time
from pathlib import Path
from typing import Annotated

import typer

from potec_trainer.experiment.sweeps import METHODS, SWEEPS, check_methods, sweeps_named

app = typer.Typer()


@app.command()
def experiment(
    sweeps: Annotated[list[str] | None, typer.Argument(help=f"Of {', '.join(SWEEPS)}. Default: all.")] = None,
    out: Annotated[Path, typer.Option(file_okay=False, help="The folder of results, to start or go on with.")] = Path(
        "experiment"
    ),
    seeds: Annotated[int, typer.Option(min=1, max=100_000, help="How many logs to make for each setting.")] = 10,
    method: Annotated[
        list[str] | None, typer.Option(help=f"Of {', '.join(METHODS)}. Repeatable. Default: those in the paper.")
    ] = None,
    data: Annotated[
        list[Path] | None,
        typer.Option(
            exists=True,
            dir_okay=False,
            help="Multi-label data, in the Extreme Classification text format or as JSON Lines. Repeatable.",
        ),
    ] = None,
    search: Annotated[bool, typer.Option(help="Search the methods' settings first.")] = True,
    minutes: Annotated[float | None, typer.Option(min=0, help="Stop after about this long.")] = None,
) -> None:
    """Run the POTEC paper's sweeps on problems whose true rewards are known. It uses no database."""
    deadline = math.inf if minutes is None else time.monotonic() + 60 * minutes
    chosen = sweeps_named(sweeps or [], with_data=bool(data))
    methods = list(dict.fromkeys(method or []))
    check_methods(methods)

    from rich.console import Console

    from potec_trainer.experiment.plots import table_of
    from potec_trainer.experiment.running import ExperimentConfig, run_experiment
    from potec_trainer.progress import shown

    def say(message: str) -> None:
        typer.echo(message, err=True)

    with shown():
        config = ExperimentConfig(chosen, seeds, methods, data or [], search)
        summaries = run_experiment(config, out, lambda: time.monotonic() > deadline, say)
    for sweep in chosen:
        table = table_of(sweep, summaries)
        if table.rows:
            Console().print(table, "")
    if time.monotonic() > deadline:
        say("The time is up. The same command goes on from here.")
    say(f"The results and plots are in {out}.")

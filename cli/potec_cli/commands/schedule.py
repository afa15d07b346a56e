"""`potec schedule`"""

from typing import Annotated

import typer

from potec_cli.durations import duration

app = typer.Typer()


def _time(help: str, shown: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(parser=duration, metavar="TIME", help=help, show_default=shown)
    return option


@app.command()
def schedule(
    train_flags: Annotated[
        list[str] | None, typer.Argument(metavar="[-- TRAIN_FLAGS]", help="Passed on to `potec train`.")
    ] = None,
    every: Annotated[float | None, _time("Train at this interval, such as 15m or 6h.", "1h")] = None,
    cron: Annotated[str | None, typer.Option(help="Train at these times, in UTC, such as '0 3 * * *'.")] = None,
    min_new_rows: Annotated[
        int, typer.Option(min=0, max=10**12, help="Train only when so many rows are new since the last model.")
    ] = 100,
    review_every: Annotated[float, _time("How often to review a running trial.", "5m")] = 300.0,
    time_limit: Annotated[float, _time("Stop a training that takes longer, and try again.", "12h")] = 43200.0,
    only: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario", metavar="NAME", help="Attend to these alone. It may be repeated.", show_default="all"
        ),
    ] = None,
) -> None:
    """Retrain on a schedule and review trials, until stopped."""
    import logging.config
    import signal
    import time

    from potec.errors import InvalidInputError
    from potec.settings import load_settings
    from potec.store import scenarios
    from potec.store.database import open_database
    from potec_cli.commands import train
    from potec_cli.subprocesses import POTEC
    from potec_service.monitoring import log_format
    from potec_trainer.scheduling.rotation import Rotation
    from potec_trainer.scheduling.scheduler import Schedule
    from potec_trainer.scheduling.timetable import Cron, Periodic

    if every is not None and cron is not None:
        raise InvalidInputError("Give --every or --cron, not both.")
    timetable = Periodic(every or 3600) if cron is None else Cron(cron)
    # A mistyped flag should fail now, not at three in the morning.
    typer.main.get_command(train.app).make_context("potec train", list(train_flags or ()))
    if any(flag.partition("=")[0] == "--scenario" for flag in train_flags or ()):
        raise InvalidInputError("Give --scenario before the --, since the scheduler passes it on to each training.")
    plan = Schedule(timetable, [*POTEC, "train", *(train_flags or ())], min_new_rows, review_every, time_limit)
    settings = load_settings()
    logging.config.dictConfig(log_format.configuration())
    logging.getLogger("potec_trainer.scheduling").setLevel(logging.INFO)
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    with open_database(settings.database_url) as db:
        for name in only or ():
            scenarios.get(db.for_scenario(name), settings)  # It refuses an unknown one.
        Rotation(db, settings, plan, time.time(), only or ()).run(stopping=lambda: bool(signals))

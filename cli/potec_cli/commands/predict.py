"""`potec predict`"""

import sys
from typing import Annotated

import typer

from potec.checking import MAX_COUNT
from potec_cli.file_flags import with_file_flags
from potec_trainer.ingest.formats.options import ReadOptions

app = typer.Typer()


@app.command()
@with_file_flags("contexts")
def predict(
    options: ReadOptions,
    file: Annotated[str, typer.Argument(help="A file of contexts or subjects, or - for standard input.")],
    model: Annotated[str, typer.Option(help="live, latest or a model's id.")] = "live",
    count: Annotated[
        int | None, typer.Option(min=1, max=MAX_COUNT, help="Give a slate of so many decisions for each.", metavar="N")
    ] = None,
    exclude_seen: Annotated[
        bool, typer.Option("--exclude-seen", help="Leave out the actions that each subject has an event for.")
    ] = False,
    greedy: Annotated[bool, typer.Option("--greedy", help="Take the likeliest cluster and its best action.")] = False,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the draws repeatable.")] = None,
) -> None:
    """Print a decision for each context, as JSON Lines. Nothing is logged."""
    import numpy as np
    import orjson

    from potec.likings import min_rating_in_force
    from potec.settings import load_settings
    from potec.store.database import open_database
    from potec_trainer.ingest.formats.reading import read_records
    from potec_trainer.prediction import PredictOptions, Predictor, policy_of

    settings = load_settings()
    with open_database(settings.database_url, create=False) as db:
        name, policy = policy_of(db, model, settings.exploration)
        rng = None if greedy else np.random.default_rng(seed)
        min_rating = min_rating_in_force(settings.min_rating, policy.runtime.model.min_rating)
        reading = read_records(file, "contexts", options)
        predictor = Predictor(db, policy, reading, PredictOptions(rng, count, exclude_seen, min_rating))
        for answer in predictor.answers():
            sys.stdout.buffer.write(orjson.dumps(answer | {"model": name}, option=orjson.OPT_APPEND_NEWLINE))
    for warning in predictor.warnings():
        print(f"Warning: {warning}", file=sys.stderr)

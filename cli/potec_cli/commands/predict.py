"""`potec predict`"""

import sys
from typing import Annotated

import typer

from potec_cli.file_flags import with_file_flags
from potec_trainer.ingest.formats.options import ReadOptions

app = typer.Typer()


@app.command()
@with_file_flags("contexts")
def predict(
    options: ReadOptions,
    file: Annotated[str, typer.Argument(help="A file of contexts, or - for standard input.")],
    model: Annotated[str, typer.Option(help="live, latest or a model's id.")] = "live",
    greedy: Annotated[bool, typer.Option("--greedy", help="Take the likeliest cluster and its best action.")] = False,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the draws repeatable.")] = None,
) -> None:
    """Print a decision for each context, as JSON Lines. Nothing is logged."""
    import numpy as np
    import orjson

    from potec.settings import load_settings
    from potec.store.database import open_database
    from potec_trainer.ingest.formats.reading import read_records
    from potec_trainer.prediction import decisions, policy_of

    settings = load_settings()
    with open_database(settings.database_url, create=False) as db:
        name, policy = policy_of(db, model, settings.exploration)
    reading = read_records(file, "contexts", options)
    for decision in decisions(policy, reading, None if greedy else np.random.default_rng(seed), _warn):
        sys.stdout.buffer.write(orjson.dumps(decision | {"model": name}, option=orjson.OPT_APPEND_NEWLINE))


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)

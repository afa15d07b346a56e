"""Gathers the commands, and turns a failure into a message and an exit code."""

import gc
import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

from potec.errors import PotecError
from potec_cli import commands


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"potec {version('potec')}")
        raise typer.Exit


def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Typer takes the options that come before a command from this signature."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Learn what to recommend from logged decisions. Start with `potec demo`.",
        callback=_global_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        app.add_typer(importlib.import_module(f"{commands.__name__}.{module.name}").app)
    return app


def main() -> None:
    # Torch's threads wait for each other by spinning. At OpenMP's default of 300,000 turns, one that has lost its core
    # to another process holds up the rest, and training takes many times as long.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    try:
        build_app()(prog_name="potec")
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. Python would otherwise complain when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (PotecError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: The machine ran out of memory. Free some, or work on fewer rows.")
    finally:
        gc.freeze()  # This spares Python a search of every loaded module for garbage as it exits.

"""The flag `--scenario`, and the database and the settings that it stands for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from potec.scenarios import Scenario
    from potec.store.database import Database

ScenarioName = Annotated[str, typer.Option(metavar="NAME", help="One of `potec scenarios list`.")]
OneOrAllScenarios = Annotated[
    str | None, typer.Option(metavar="NAME", help="One of `potec scenarios list`.", show_default="all")
]


@contextmanager
def open_scenario(name: str) -> Iterator[tuple["Database", "Scenario"]]:
    """The scenario's handle on a database that exists. An unknown name is refused."""
    from potec.settings import load_settings
    from potec.store import scenarios
    from potec.store.database import open_database

    environment = load_settings()
    with open_database(environment.database_url, create=False) as shared:
        db = shared.for_scenario(name)
        yield db, scenarios.get(db, environment)

"""A command that is run in the wrong folder."""

import pytest
from typer.testing import CliRunner

from potec.store.database import MissingDatabaseError
from potec_cli.main import build_app


@pytest.mark.parametrize(
    "command",
    [
        "evaluate",
        "report",
        "export logs",
        "export logs --out logs.csv",
        "export actions",
        "models list",
        "models rollback",
        "predict -",
        "prune --older-than 90d",
        "prune --older-than 90d --dry-run",
        "train",
    ],
)
def test_it_creates_nothing_and_says_where_it_looked(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    error = CliRunner().invoke(build_app(), command).exception
    assert isinstance(error, MissingDatabaseError)
    assert f"no database at {tmp_path.resolve() / 'potec.db'}" in str(error)
    assert not list(tmp_path.iterdir())

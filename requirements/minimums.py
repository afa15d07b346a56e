"""Prints each declared minimum version as a pin, for `make lock` to build minimums.txt on."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]

for folder in (ROOT, ROOT / "client"):
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    extras = [line for lines in project.get("optional-dependencies", {}).values() for line in lines]
    for requirement in map(Requirement, project["dependencies"] + extras):
        for bound in requirement.specifier:
            if bound.operator == ">=":
                print(f"{requirement.name}=={bound.version}")

import tomllib
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def requirements(lines):
    found = (Requirement(line) for line in lines if line and not line.startswith("#"))
    return {canonicalize_name(requirement.name): requirement for requirement in found}


def listed(name):
    return requirements((ROOT / "requirements" / name).read_text().splitlines())


def pinned(lock):
    return {name: Version(next(iter(pin.specifier)).version) for name, pin in listed(lock).items()}


def wheel_of(folder, into):
    [wheel] = WheelBuilder(str(folder)).build(directory=str(into), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if ".dist-info/" not in name}


def test_the_wheel_holds_migrations_and_templates_under_our_own_names(tmp_path):
    names = wheel_of(ROOT, tmp_path)

    packages = {name.partition("/")[0] for name in names}
    assert packages == {"potec", "potec_cli", "potec_client", "potec_service", "potec_trainer"}
    assert {"potec/store/_migrations/env.py", "potec_service/dashboard/templates/style.css"} <= names


def test_the_client_is_a_typed_wheel_of_its_own(tmp_path):
    names = wheel_of(ROOT / "client", tmp_path)

    assert {name.partition("/")[0] for name in names} == {"potec_client"}
    assert "potec_client/py.typed" in names


@pytest.mark.parametrize("lock", ["dev.txt", "trainer.txt", "service.txt", "minimums.txt"])
def test_each_lock_meets_the_declared_dependencies(lock):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    tools = project["dependency-groups"]["dev"] if lock in ("dev.txt", "minimums.txt") else []
    left_out = listed("not-in-service.txt") if lock == "service.txt" else {}
    versions = pinned(lock)

    declared = project["project"]["dependencies"] + project["project"]["optional-dependencies"]["text"]
    for name, wanted in requirements(declared + tools).items():
        met = name in versions and versions[name] in wanted.specifier
        assert met != (name in left_out), f"{name}: run `make lock`"


@pytest.mark.parametrize("file", ["pyproject.toml", "client/pyproject.toml"])
def test_the_lock_of_minimums_holds_the_very_versions_that_are_declared(file):
    declared = requirements(tomllib.loads((ROOT / file).read_text())["project"]["dependencies"])
    declared.pop("tzdata", None)  # it is data alone, and any version will do
    versions = pinned("minimums.txt")

    for name, wanted in declared.items():
        minimums = [Version(bound.version) for bound in wanted.specifier if bound.operator == ">="]
        assert minimums == [versions[name]], f"{name}: declare a minimum, and run `make lock`"

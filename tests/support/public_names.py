"""The public Python interface as data. `python -m tests.support.public_names` prints it, to record a release."""

import inspect
import json

import potec
import potec_client


def public_names():
    """Each public function, class and method, with its parameters in order; and each exception's bases."""
    found = {}
    for package in (potec, potec_client):
        for name in package.__all__:
            found |= _described(f"{package.__name__}.{name}", getattr(package, name))
    return found


def _described(name, value):
    if inspect.isfunction(value):
        return {name: {"parameters": _parameters(value)}}
    bases = [base.__name__ for base in value.__mro__[1:]]
    found = {name: {"bases": bases, "parameters": _parameters(value.__init__)}}
    for member, method in inspect.getmembers(value, inspect.isfunction):
        if not member.startswith("_") or member in ("__enter__", "__exit__", "__iter__", "__len__"):
            found[f"{name}.{member}"] = {"parameters": _parameters(method)}
    return found


def _parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name, "required": each.default is each.empty}
        for each in inspect.signature(function).parameters.values()
    ]


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(described)}" for name, described in public_names().items()]
    print("{\n" + ",\n".join(lines) + "\n}")

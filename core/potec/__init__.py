"""Learns what to recommend from logged decisions. The names in `__all__` are public; every submodule is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from potec.api import Policy, fit, load
    from potec.errors import PotecError
    from potec.records import Decision

__all__ = ["Decision", "Policy", "PotecError", "fit", "load"]
_MODULE_OF = {"Decision": "records", "PotecError": "errors"}


def __getattr__(name: str) -> Any:
    """Imports on first use, since every command imports this package and most need none of it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return list(__all__)

"""Learns what to recommend from logged decisions. The names in `__all__` are public; every submodule is internal."""

__all__: list[str] = []

"""Lengths of time, as flags give them."""

import re

import typer

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_MAX_SECONDS = 100 * 365 * 86400


def duration(text: str | float) -> float:
    """Seconds, from a number with a unit. A bare number is refused, since its unit would be a guess."""
    if isinstance(text, float):  # a default, or a value that is parsed a second time
        return text
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?([smhdw])", text.strip())
    seconds = float(match[1]) * _SECONDS[match[2]] if match else 0
    if not 0 < seconds <= _MAX_SECONDS:
        raise typer.BadParameter("give a time above 0 with its unit, such as 90s, 15m, 6h, 30d or 2w")
    return seconds

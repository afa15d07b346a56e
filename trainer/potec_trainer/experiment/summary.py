"""Means over seeds, with 95% intervals."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from potec_trainer.experiment.ledger import Ledger
from potec_trainer.experiment.sweeps import Cell

REFERENCE = "potec-plain"


class Interval(NamedTuple):
    mean: float
    low: float | None  # None where there is one seed
    high: float | None


class Mark(NamedTuple):
    cell: Cell
    seeds: int
    gain: Interval
    lead: Interval | None  # over potec-plain, seed by seed, which is far tighter than two intervals side by side


def interval(values: Sequence[float]) -> Interval:
    """Student's, since a bootstrap of a few seeds is too narrow."""
    mean = float(np.mean(values))
    if len(values) < 2:
        return Interval(mean, None, None)
    half = float(stats.t.ppf(0.975, len(values) - 1) * np.std(values, ddof=1) / len(values) ** 0.5)
    return Interval(mean, mean - half, mean + half)


def summarise(results: Ledger) -> list[Mark]:
    gains: dict[Cell, dict[str, float]] = defaultdict(dict)
    for (*names, seed), numbers in results.rows.items():
        gains[Cell(*names)][seed] = numbers[-1]
    _drop_unfinished_seeds(gains)
    marks = []
    for cell, by_seed in gains.items():
        plain = [other for other in gains if other[:3] == (cell.sweep, cell.setting, REFERENCE)]
        reference = next((c for c in plain if c.variant == cell.variant and c != cell), plain[0] if plain else cell)
        leads = [gain - gains[reference][seed] for seed, gain in by_seed.items() if seed in gains[reference]]
        lead = interval(leads) if leads and reference != cell else None
        marks.append(Mark(cell, len(by_seed), interval(list(by_seed.values())), lead))
    return marks


def _drop_unfinished_seeds(gains: dict[Cell, dict[str, float]]) -> None:
    """A line's marks all rest on the same seeds, so that its slope is not the seeds' doing."""
    lines: dict[Cell, list[Cell]] = defaultdict(list)
    for cell in gains:
        lines[cell._replace(setting="")].append(cell)
    for cells in lines.values():
        shared = set.intersection(*(set(gains[cell]) for cell in cells))
        for cell in cells:
            gains[cell] = {seed: gain for seed, gain in gains[cell].items() if seed in shared or not shared}


def write_summary(marks: Sequence[Mark], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow([*Cell._fields, "seeds", "gain", "low", "high", "lead", "lead_low", "lead_high"])
        for mark in sorted(marks, key=lambda mark: mark.cell.sweep):
            numbers = [*mark.gain, *(mark.lead or [None] * 3)]
            writer.writerow([*mark.cell, mark.seeds, *("" if n is None else f"{n:.4f}" for n in numbers)])


def lines_of(sweep: str, marks: Sequence[Mark]) -> dict[tuple[str, str], dict[str, Mark]]:
    """One sweep's marks, by method and variant and then by setting."""
    lines: dict[tuple[str, str], dict[str, Mark]] = defaultdict(dict)
    for mark in marks:
        if mark.cell.sweep == sweep:
            lines[mark.cell.method, mark.cell.variant][mark.cell.setting] = mark
    return lines

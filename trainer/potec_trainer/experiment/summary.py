"""Means over seeds, with 95% intervals."""

import csv
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from potec.findings import Interval
from potec_trainer.experiment.results_file import ResultsFile
from potec_trainer.experiment.sweeps import Cell

REFERENCE_METHOD = "potec-plain"

GainsBySeed = dict[str, float]


class CellSummary(NamedTuple):
    cell: Cell
    seeds: int
    gain: Interval
    # The gain less that of the reference method. Pairing by seed makes it far tighter than two intervals side by side.
    paired_difference: Interval | None


def t_interval(values: Sequence[float]) -> Interval:
    """Student's interval of the mean, since a bootstrap of a few seeds is too narrow. One seed gives no bounds."""
    mean = float(np.mean(values))
    if len(values) < 2:
        return Interval(mean)
    half_width = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
    return Interval(mean, mean - half_width, mean + half_width)


def summarise(results: ResultsFile) -> list[CellSummary]:
    gains: dict[Cell, GainsBySeed] = defaultdict(dict)
    for (*names, seed), (*_, gain) in results.rows.items():
        gains[Cell(*names)][seed] = gain
    _drop_unfinished_seeds(gains)
    summaries = []
    for cell, own in gains.items():
        reference = _reference_of(cell, gains)
        other = {} if reference == cell else gains[reference]
        differences = [gain - other[seed] for seed, gain in own.items() if seed in other]
        paired_difference = t_interval(differences) if differences else None
        summaries.append(CellSummary(cell, len(own), t_interval(list(own.values())), paired_difference))
    return summaries


def _reference_of(cell: Cell, cells: Collection[Cell]) -> Cell:
    """The reference method's cell at the same setting: of the same variant, or else its first. Else `cell` itself."""
    same_variant = cell._replace(method=REFERENCE_METHOD)
    if same_variant != cell and same_variant in cells:
        return same_variant
    return next((other for other in cells if other._replace(variant=cell.variant) == same_variant), cell)


def _drop_unfinished_seeds(gains: dict[Cell, GainsBySeed]) -> None:
    """All points of a plotted line rest on the same seeds, so that its slope is not the seeds' doing."""
    lines: dict[Cell, list[Cell]] = defaultdict(list)
    for cell in gains:
        lines[cell._replace(setting="")].append(cell)
    for cells in lines.values():
        shared_seeds = set.intersection(*(set(gains[cell]) for cell in cells))
        if shared_seeds:
            for cell in cells:
                gains[cell] = {seed: gain for seed, gain in gains[cell].items() if seed in shared_seeds}


def write_summary(summaries: Sequence[CellSummary], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*Cell._fields, "seeds", "gain", "low", "high", "lead", "lead_low", "lead_high"])
        for cell, seeds, gain, difference in sorted(summaries, key=lambda summary: summary.cell.sweep):
            numbers = [*astuple(gain), *astuple(difference or Interval(math.nan))]
            writer.writerow([*cell, seeds, *(f"{number:.4f}" if math.isfinite(number) else "" for number in numbers)])

"""A sweep as a picture and as a table."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

from potec.findings import Interval
from potec_trainer.experiment.summary import CellSummary
from potec_trainer.experiment.sweeps import METHODS, Sweep

# The first eight are Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#56b4e9", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#c7b700", "#888888", "#000000"]
_MARKERS = "osD^vPX*h"


def plot_sweep(sweep: Sweep, summaries: Sequence[CellSummary], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.2), dpi=100, layout="constrained")
    axes = figure.subplots()
    settings = list(sweep.settings)
    for (method, variant), line in _lines(sweep, summaries).items():
        x = [index for index, setting in enumerate(settings) if setting in line]
        # Matplotlib leaves out the infinite bounds of a single seed.
        means, lows, highs = np.reshape([astuple(line[settings[index]].gain) for index in x], (-1, 3)).T
        style = METHODS.index(method) if method in METHODS else -1
        dashes = "--" if variant in list(sweep.variants)[1:] else "-"
        axes.plot(x, means, dashes, color=_COLOURS[style], marker=_MARKERS[style], ms=4, label=_label(method, variant))
        axes.fill_between(x, lows, highs, color=_COLOURS[style], alpha=0.12, linewidth=0)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set_xticks(range(len(settings)), settings)
    axes.set(xlabel=sweep.axis, ylabel="Gain (0 = logging policy, 1 = optimum)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    figure.savefig(path)


def table_of(sweep: Sweep, summaries: Sequence[CellSummary]) -> Table:
    table = Table(sweep.axis, *sweep.settings, "Seeds", title=f"{sweep.name}: gain", title_justify="left", box=None)
    for (method, variant), line in _lines(sweep, summaries).items():
        gains = (_text(line[setting].gain) if setting in line else "" for setting in sweep.settings)
        table.add_row(_label(method, variant), *gains, str(min(summary.seeds for summary in line.values())))
    return table


def _lines(sweep: Sweep, summaries: Sequence[CellSummary]) -> dict[tuple[str, str], dict[str, CellSummary]]:
    """The sweep's summaries, by method and variant and then by setting."""
    lines: dict[tuple[str, str], dict[str, CellSummary]] = defaultdict(dict)
    for summary in summaries:
        if summary.cell.sweep == sweep.name:
            lines[summary.cell.method, summary.cell.variant][summary.cell.setting] = summary
    return lines


def _label(method: str, variant: str) -> str:
    return f"{method}, {variant}" if variant else method


def _text(gain: Interval) -> str:
    return f"{gain.value:.2f}±{gain.high - gain.value:.2f}" if gain.is_finite else f"{gain.value:.2f}"

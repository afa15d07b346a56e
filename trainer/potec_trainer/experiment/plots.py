"""A sweep as a picture and as a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table

from potec_trainer.experiment.summary import Interval, Mark, lines_of
from potec_trainer.experiment.sweeps import METHODS, Sweep

# The first eight are Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#56b4e9", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#c7b700", "#888888", "#000000"]
_MARKERS = "osD^vPX*h"


def plot_sweep(sweep: Sweep, marks: Sequence[Mark], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.2), dpi=100, layout="constrained")
    axes, settings, lines = figure.subplots(), list(sweep.settings), lines_of(sweep.name, marks)
    for (method, variant), line in lines.items():
        places = [place for place, setting in enumerate(settings) if setting in line]
        gains = [line[settings[place]].gain for place in places]
        style = METHODS.index(method) if method in METHODS else -1
        dashes = "--" if variant in list(sweep.variants)[1:] else "-"
        means, colour = [gain.mean for gain in gains], _COLOURS[style]
        axes.plot(places, means, dashes, color=colour, marker=_MARKERS[style], ms=4, label=_label(method, variant))
        _, lows, highs = np.array(gains, float).T  # a missing end becomes NaN, which is not drawn
        axes.fill_between(places, lows, highs, color=colour, alpha=0.12, linewidth=0)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set_xticks(range(len(settings)), settings)
    axes.set(xlabel=sweep.axis, ylabel="Gain (0 = logger, 1 = optimum)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    figure.savefig(path)


def table_of(sweep: Sweep, marks: Sequence[Mark]) -> Table:
    table = Table(sweep.axis, *sweep.settings, "Seeds", title=f"{sweep.name}: gain", title_justify="left", box=None)
    for (method, variant), line in lines_of(sweep.name, marks).items():
        gains = (_text(line[setting].gain) if setting in line else "" for setting in sweep.settings)
        table.add_row(_label(method, variant), *gains, str(min(mark.seeds for mark in line.values())))
    return table


def _label(method: str, variant: str) -> str:
    return f"{method}, {variant}" if variant else method


def _text(gain: Interval) -> str:
    return f"{gain.mean:.2f}" if gain.high is None else f"{gain.mean:.2f}±{gain.high - gain.mean:.2f}"

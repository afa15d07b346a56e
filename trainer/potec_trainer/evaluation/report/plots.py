"""The report's plots, each as an SVG image in a data URL. No text of the user's goes into one."""

import base64
import io
import math

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from potec.findings import Diagnostics, Findings
from potec_trainer.evaluation.diagnostics import LOG_EDGES
from potec_trainer.evaluation.report.clusters import ClusterProfile
from potec_trainer.evaluation.verdict import ESTIMATOR_NAMES, WEIGHT_NAMES, logging_policy_name

WIDTH = 9.0
STRONG, FAINT, LOGGED = "#1f5fa8", "#8fa9c7", "#b45309"
_STYLE = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 10, "axes.titlesize": 10}


@style.context(_STYLE)
def estimates(found: Findings) -> str:
    stated = [
        ("This model, as stated", found.estimate, STRONG),
        (f"The {logging_policy_name(found)}", found.logger, LOGGED),
    ]
    others = [(ESTIMATOR_NAMES[name], interval, FAINT) for name, interval in (found.estimators or {}).items()]
    rows = [(label, interval, colour) for label, interval, colour in stated + others if interval]
    figure = Figure((WIDTH, 0.8 + 0.33 * len(rows)), layout="constrained")
    axes = figure.subplots()
    # One wild estimator would squeeze the others into a dot, so it runs off the edge.
    low = min(interval.low for _, interval, _ in stated if interval)
    high = max(interval.high for _, interval, _ in stated if interval)
    span = high - low or 1
    left = max(min(interval.low for _, interval, _ in rows), low - span) - span / 20
    right = min(max(interval.high for _, interval, _ in rows), high + span) + span / 20
    for line, (_, interval, colour) in enumerate(rows):
        axes.plot([interval.low, interval.high], [line, line], color=colour, linewidth=3)
        marker = "<" if interval.value < left else ">" if interval.value > right else "o"
        axes.plot(np.clip(interval.value, left, right), line, marker, color=colour, markersize=8, clip_on=False)
    if found.logger:
        axes.axvline(found.logger.value, color=LOGGED, linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(rows)), [label for label, _, _ in rows])
    axes.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), xlabel="mean reward of a decision")
    return _data_url(figure)


@style.context(_STYLE)
def weights(diagnostics: Diagnostics) -> str:
    figure = Figure((WIDTH, 2.6), layout="constrained")
    for axes, (kind, about) in zip(figure.subplots(1, 3, sharey=True), diagnostics.weights.items(), strict=True):
        axes.stairs(about.histogram, 10**LOG_EDGES, fill=True, color=STRONG if kind == "stated" else FAINT)
        axes.set(xscale="log", yscale="log", title=WEIGHT_NAMES[kind], xlabel="weight")
        axes.set_ylim(0.5, 2 * sum(about.histogram))
    figure.axes[0].set_ylabel("rows")
    return _data_url(figure)


@style.context(_STYLE)
def clusters(profiles: list[ClusterProfile]) -> str:
    figure = Figure((WIDTH, 2.8), layout="constrained")
    traffic, sizes = figure.subplots(1, 2)
    edges = np.arange(len(profiles) + 1) + 0.5
    traffic.stairs([one.traffic for one in profiles], edges, fill=True, color=STRONG, label="this model")
    traffic.stairs([one.logged for one in profiles], edges, color=LOGGED, label="the logs")
    traffic.yaxis.set_major_formatter(PercentFormatter(1))
    traffic.legend(frameon=False)
    sizes.stairs([one.size for one in profiles], edges, fill=True, color=FAINT)
    for axes, title in ((traffic, "Share of decisions"), (sizes, "Actions")):
        axes.set(title=title, xlabel="clusters, the busiest first")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _data_url(figure)


@style.context(_STYLE)
def curves(losses: dict[str, list[float]]) -> str:
    lines = math.ceil(len(losses) / 3)
    figure = Figure((WIDTH, 2.3 * lines), layout="constrained")
    for panel, (step, loss) in enumerate(losses.items(), 1):
        axes = figure.add_subplot(lines, 3, panel)
        axes.plot(range(1, len(loss) + 1), np.array(loss, float), color=STRONG, marker="." if len(loss) < 30 else "")
        axes.set(title=step.replace("_", " ").capitalize(), xlabel="epoch", ylabel="loss")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return _data_url(figure)


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"

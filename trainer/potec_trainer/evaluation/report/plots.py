"""The report's plots, each as the address of an SVG image. No text of the user's goes into one."""

import base64
import io
import math

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from potec.records import Json
from potec_trainer.evaluation.diagnostics import DECADES
from potec_trainer.evaluation.report.clusters import Profile
from potec_trainer.evaluation.verdict import ESTIMATOR_NAMES, WEIGHT_NAMES, logging_policy

WIDTH = 9.0
STRONG, FAINT, LOGGER = "#1f5fa8", "#8fa9c7", "#b45309"
_STYLE = {"axes.spines.top": False, "axes.spines.right": False, "font.size": 10, "axes.titlesize": 10}


@style.context(_STYLE)
def estimates(found: Json) -> str:
    stated = [("This model, as stated", found["estimate"], STRONG)]
    if found["logger"]:
        stated.append((f"The {logging_policy(found)}", found["logger"], LOGGER))
    rows = stated + [(ESTIMATOR_NAMES[name], value, FAINT) for name, value in found["estimators"].items() if value]
    figure = Figure((WIDTH, 0.8 + 0.33 * len(rows)), layout="constrained")
    axes = figure.subplots()
    # One wild estimator would squeeze the others into a dot, so it runs off the edge.
    low, high = min(row[1]["low"] for row in stated), max(row[1]["high"] for row in stated)
    span = high - low or 1
    left = max(min(row[1]["low"] for row in rows), low - span) - span / 20
    right = min(max(row[1]["high"] for row in rows), high + span) + span / 20
    for place, (_, interval, colour) in enumerate(rows):
        axes.plot([interval["low"], interval["high"]], [place, place], color=colour, linewidth=3)
        marker = "<" if interval["value"] < left else ">" if interval["value"] > right else "o"
        axes.plot(np.clip(interval["value"], left, right), place, marker, color=colour, markersize=8, clip_on=False)
    if found["logger"]:
        axes.axvline(found["logger"]["value"], color=LOGGER, linewidth=0.8, linestyle=":")
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), xlabel="mean reward of a decision")
    return _address(figure)


@style.context(_STYLE)
def weights(described: Json) -> str:
    figure = Figure((WIDTH, 2.6), layout="constrained")
    for axes, (kind, about) in zip(figure.subplots(1, 3, sharey=True), described.items(), strict=True):
        axes.stairs(about["histogram"], 10**DECADES, fill=True, color=STRONG if kind == "stated" else FAINT)
        axes.set(xscale="log", yscale="log", title=WEIGHT_NAMES[kind], xlabel="weight")
        axes.set_ylim(0.5, 2 * sum(about["histogram"]))
    figure.axes[0].set_ylabel("rows")
    return _address(figure)


@style.context(_STYLE)
def clusters(profiles: list[Profile]) -> str:
    figure = Figure((WIDTH, 2.8), layout="constrained")
    traffic, sizes = figure.subplots(1, 2)
    edges = np.arange(len(profiles) + 1) + 0.5
    traffic.stairs([one.traffic for one in profiles], edges, fill=True, color=STRONG, label="this model")
    traffic.stairs([one.logged for one in profiles], edges, color=LOGGER, label="the logs")
    traffic.yaxis.set_major_formatter(PercentFormatter(1))
    traffic.legend(frameon=False)
    sizes.stairs([one.size for one in profiles], edges, fill=True, color=FAINT)
    for axes, title in ((traffic, "Share of decisions"), (sizes, "Actions")):
        axes.set(title=title, xlabel="clusters, the busiest first")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _address(figure)


@style.context(_STYLE)
def curves(losses: dict[str, list[float]]) -> str:
    lines = math.ceil(len(losses) / 3)
    figure = Figure((WIDTH, 2.3 * lines), layout="constrained")
    for place, (step, loss) in enumerate(losses.items(), 1):
        axes = figure.add_subplot(lines, 3, place)
        axes.plot(range(1, len(loss) + 1), np.array(loss, float), color=STRONG, marker="." if len(loss) < 30 else "")
        axes.set(title=step.replace("_", " ").capitalize(), xlabel="epoch", ylabel="loss")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return _address(figure)


def _address(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"

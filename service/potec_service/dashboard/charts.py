"""The geometry of the two charts. The template turns it into SVG."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from potec.store.traffic import Tally, Traffic

WIDTH, HEIGHT = 540, 220
LEFT, RIGHT, TOP, BOTTOM = 56, WIDTH - 8, 10, HEIGHT - 24
_COLOURS = 6  # The style sheet has so many, and a grey for all earlier models.
_TIME_TICKS = 5
_TIME_FORMATS = ((60, "%H:%M:%S"), (3600, "%H:%M"), (math.inf, "%d %b %H:%M"))  # by the seconds in a span


@dataclass(frozen=True)
class Series:
    name: str
    colour: str
    spans: dict[int, Tally]
    total: Tally


class Tick(NamedTuple):
    position: float
    label: str


class Mark(NamedTuple):
    """A bar, or with no width and height a point."""

    x: float
    y: float
    width: float
    height: float
    time: float
    value: float


@dataclass(frozen=True)
class Chart:
    marks: list[tuple[Series, list[Mark]]]
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    open_from: float | None = None  # the x from which rewards may still be on their way


class _Axis:
    """A y axis that spans 0 and all the values, and ends on round numbers."""

    def __init__(self, values: list[float], min_step: float) -> None:
        low = min([0, *values])
        high = max([0, *values])
        rough = max((high - low or 1) / 4, min_step)
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        first = math.floor(low / step)
        last = max(math.ceil(high / step), first + 1)
        self._levels = [n * step for n in range(first, last + 1)]

    def y(self, value: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * (value - self._levels[0]) / (self._levels[-1] - self._levels[0])

    def ticks(self) -> list[Tick]:
        return [Tick(self.y(level), _abbreviate(level)) for level in self._levels]


def series_of(traffic: Traffic) -> list[Series]:
    """A series for each of the models that served last, oldest first, and one for all before them."""
    tallies = traffic.tallies
    names = sorted(tallies, key=lambda model: (max(tallies[model]), min(tallies[model]), model or ""))
    earlier, latest = names[:-_COLOURS], names[-_COLOURS:]
    series = [_series(name or "no model (uniform)", f"c{n}", [tallies[name]]) for n, name in enumerate(latest)]
    return [_series("earlier models", "earlier", [tallies[name] for name in earlier]), *series] if earlier else series


def decisions_chart(traffic: Traffic, series: list[Series]) -> Chart:
    """A bar for each span of time, stacked by series."""
    spans = range(traffic.spans)
    axis = _Axis([sum(s.spans[span].decisions for s in series if span in s.spans) for span in spans], min_step=1)
    stacked: dict[int, float] = defaultdict(float)
    width = _x(traffic, 0.8) - LEFT  # A bar leaves a tenth of its span free on each side.
    marks = []
    for one in series:
        bars = []
        for span, tally in one.spans.items():
            bottom = axis.y(stacked[span])
            stacked[span] += tally.decisions
            top = axis.y(stacked[span])
            bars.append(Mark(_x(traffic, span + 0.1), top, width, bottom - top, _time(traffic, span), tally.decisions))
        marks.append((one, bars))
    return Chart(marks, _time_ticks(traffic), axis.ticks())


def reward_chart(traffic: Traffic, series: list[Series], open_since: float | None) -> Chart:
    """A line for each series. The reward window of decisions after `open_since` has not closed."""
    means = [{n: mean for n, tally in one.spans.items() if (mean := tally.mean_reward) is not None} for one in series]
    axis = _Axis([mean for by_span in means for mean in by_span.values()], min_step=1e-12)
    points = [
        [Mark(_x(traffic, n + 0.5), axis.y(mean), 0, 0, _time(traffic, n), mean) for n, mean in by_span.items()]
        for by_span in means
    ]
    open_from = None if open_since is None else _x(traffic, max((open_since - traffic.start) / traffic.width, 0))
    return Chart(list(zip(series, points, strict=True)), _time_ticks(traffic), axis.ticks(), open_from)


def _series(name: str, colour: str, models: list[dict[int, Tally]]) -> Series:
    spans: dict[int, Tally] = defaultdict(Tally)
    total = Tally()
    for tallies in models:
        for span, tally in tallies.items():
            for into in (spans[span], total):
                into.add(tally.decisions, tally.shown, tally.reward)
    return Series(name, colour, dict(sorted(spans.items())), total)


def _x(traffic: Traffic, span: float) -> float:
    return LEFT + (RIGHT - LEFT) * span / traffic.spans


def _time(traffic: Traffic, span: int) -> float:
    return traffic.start + span * traffic.width


def _time_ticks(traffic: Traffic) -> list[Tick]:
    form = next(form for max_width, form in _TIME_FORMATS if traffic.width < max_width)
    return [
        Tick(_x(traffic, span), datetime.fromtimestamp(_time(traffic, span), UTC).strftime(form))
        for span in range(0, traffic.spans, math.ceil(traffic.spans / _TIME_TICKS))
    ]


def _abbreviate(level: float) -> str:
    for size, unit in ((1e6, "M"), (1e3, "k")):
        if size <= abs(level) < 1000 * size:
            return f"{level / size:g}{unit}"
    return f"{level:g}"

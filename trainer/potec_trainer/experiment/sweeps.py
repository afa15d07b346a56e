"""The paper's sweeps: what each varies, and which methods it compares."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from potec.errors import InvalidInputError

BASELINES = ("regression", "dr-pg", "ips-pg")
STAGES = ("potec-plain", "potec-one-stage")
# The paper's baselines are not told the clusters. "regression-clustered" is: it takes the best action of POTEC's own f.
PAPER = ("potec-plain", *BASELINES, "regression-clustered")
METHODS = (*STAGES, *PAPER[1:], "potec-embedding", "potec-action", "potec")


@dataclass(frozen=True)
class Source:
    """What fixes the log."""

    rows: int = 4000
    actions: int = 2000
    clusters: int = 30
    beta: float = 0.0
    unsupported: int = 0
    labelled: bool = False  # from multi-label data, and then the fields above mean nothing
    weak_logger: bool = False


@dataclass(frozen=True)
class Point:
    """A log, and what the methods are given with it."""

    source: Source = Source()
    cluster_noise: float = 0.0
    clustering: str = "given"
    count: int = 30  # of the clusters that are not given
    errors: tuple[float, float] | None = None  # f is the truth plus errors in g and in h, as shares of their deviations
    epochs: int | None = None  # of the policy's training

    def changed(self, changes: Mapping[str, Any]) -> "Point":
        of_source = {name: value for name, value in changes.items() if hasattr(self.source, name)}
        others = {name: value for name, value in changes.items() if name not in of_source}
        return replace(self, source=replace(self.source, **of_source), **others)

    def seen_by(self, method: str) -> "Point":
        """Without what makes no difference to the method, so that equal work is done once."""
        if method == "potec":
            return Point(self.source, self.cluster_noise)
        point = replace(self, epochs=None) if method.startswith("regression") else self
        return Point(point.source, errors=point.errors, epochs=point.epochs) if method in BASELINES else point


class Cell(NamedTuple):
    """One mark of a plot."""

    sweep: str
    setting: str
    method: str
    variant: str


@dataclass(frozen=True)
class Sweep:
    name: str
    axis: str
    settings: Mapping[str, Mapping[str, Any]]  # each one's changes to the base
    methods: Sequence[str] = PAPER
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"": {}})  # of the methods with clusters
    base: Point = Point()

    def cells(self, methods: Sequence[str] = ()) -> Iterator[tuple[Cell, Point]]:
        for method in methods or self.methods:
            variants = {"": {}} if method in (*BASELINES, "potec") else self.variants
            for variant, changes in variants.items():
                for setting, more in self.settings.items():
                    point = self.base.changed({**changes, **more})
                    # The default method fits its own reward model, on its own schedule.
                    if method != "potec" or (point.errors, point.epochs) == (None, None):
                        yield Cell(self.name, setting, method, variant), point.seen_by(method)


def _over(name: str, *values: float) -> dict[str, dict[str, Any]]:
    return {f"{value:g}": {name: value} for value in values}


def _on_labels(name: str, axis: str, weak_logger: bool) -> Sweep:
    variants = {clustering: {"clustering": clustering} for clustering in ("lipschitz", "agglomerative")}
    base = Point(Source(labelled=True, weak_logger=weak_logger))
    return Sweep(name, axis, _over("count", 2, 10, 100, 500), ("potec-plain", *BASELINES), variants, base)


_WITH_A_MODEL = ("potec-plain", "regression", "dr-pg")
_SWEEPS = [
    Sweep("rows", "Rows", _over("rows", 500, 1000, 4000, 8000)),
    Sweep("actions", "Actions", _over("actions", 200, 2000, 4000)),
    Sweep("clusters", "True clusters", _over("clusters", 10, 30, 200)),
    Sweep("logging-policy", "Logger's beta", _over("beta", -0.3, 0, 0.3)),
    Sweep("unsupported-actions", "Unsupported actions", _over("unsupported", 0, 1000, 1800)),
    Sweep("cluster-noise", "Share of actions in a wrong cluster", _over("cluster_noise", 0, 0.1, 0.3, 0.5)),
    Sweep("noise-in-g", "Error in g", {f"{e:g}": {"errors": (e, 0)} for e in (0, 0.3, 2)}, _WITH_A_MODEL),
    Sweep("noise-in-h", "Error in h", {f"{e:g}": {"errors": (0.3, e)} for e in (0, 1, 2)}, _WITH_A_MODEL),
    Sweep(
        "stages",
        "Actions / clusters",
        {f"{a}/{c}": {"actions": a, "clusters": c} for a, c in ((200, 10), (2000, 10), (2000, 30))},
        STAGES,
        {"learned f": {}, "locally correct f": {"errors": (0.3, 0)}},
    ),
    Sweep("epochs", "Epochs of the policy", _over("epochs", 1, 3, 9), (*STAGES, "dr-pg", "ips-pg")),
    _on_labels("labels", "Clusters", weak_logger=False),
    _on_labels("labels-weak-logger", "Clusters, with the weak logger", weak_logger=True),
]
SWEEPS = {sweep.name: sweep for sweep in _SWEEPS}


def sweeps_named(names: Sequence[str], with_data: bool) -> list[Sweep]:
    """With no names, every sweep that can run."""
    for name in names:
        if name not in SWEEPS:
            raise InvalidInputError(f"There is no sweep {name!r}. Choose from: {', '.join(SWEEPS)}.")
        if SWEEPS[name].base.source.labelled and not with_data:
            raise InvalidInputError(f"The sweep {name} needs multi-label data. Give its file with --data.")
    chosen = [SWEEPS[name] for name in dict.fromkeys(names or SWEEPS)]
    return [sweep for sweep in chosen if with_data or not sweep.base.source.labelled]


def check_methods(names: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in METHODS]:
        raise InvalidInputError(f"There is no method {unknown[0]!r}. Choose from: {', '.join(METHODS)}.")

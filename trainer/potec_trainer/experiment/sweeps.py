"""The paper's sweeps: what each varies, and which methods it compares. Every command imports it, so keep it light."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from potec.errors import InvalidInputError

BASELINES = ("regression", "dr-pg", "ips-pg")
STAGE_METHODS = ("potec-plain", "potec-one-stage")
# The paper's baselines are not told the clusters. "regression-clustered" is: it takes the best action of POTEC's own f.
MAIN_METHODS = ("potec-plain", *BASELINES, "regression-clustered")
METHODS = (*STAGE_METHODS, *BASELINES, "regression-clustered", "potec-embedding", "potec-action", "potec")

Changes = Mapping[str, Any]  # new values for fields of a `Condition`, or of its `ProblemConfig`


@dataclass(frozen=True)
class ProblemConfig:
    """With a seed, this fixes the world and its log."""

    rows: int = 4000
    actions: int = 2000
    clusters: int = 30
    beta: float = 0.0  # the weight of the true reward in the logging policy's logits
    unsupported: int = 0  # how many actions the logging policy never takes
    labelled: bool = False  # The log comes from multi-label data, and then the fields above mean nothing.
    weak_logging: bool = False  # The logging policy of such data learns from half as many documents.


class OracleErrors(NamedTuple):
    """The errors that are added to the true g and h, each as a share of that effect's standard deviation."""

    in_g: float
    in_h: float = 0


@dataclass(frozen=True)
class Condition:
    """A problem, and what the methods are given with it."""

    problem: ProblemConfig = ProblemConfig()
    cluster_noise: float = 0.0  # the share of the actions that are given a wrong cluster
    clustering: str = "given"
    learned_clusters: int = 30  # how many, where they are not given
    errors: OracleErrors | None = None  # With these, f is not fitted: it is the truth with errors.
    epochs: int | None = None  # of the policy's training

    def changed(self, changes: Changes) -> "Condition":
        of_problem = {name: value for name, value in changes.items() if hasattr(self.problem, name)}
        others = {name: value for name, value in changes.items() if name not in of_problem}
        return replace(self, problem=replace(self.problem, **of_problem), **others)

    def for_method(self, method: str) -> "Condition":
        """Without what makes no difference to the method, so that equal work is done once."""
        if method == "potec":
            return Condition(self.problem, self.cluster_noise)
        epochs = None if method.startswith("regression") else self.epochs
        if method in BASELINES:
            return Condition(self.problem, errors=self.errors, epochs=epochs)
        return replace(self, epochs=epochs)

    def for_clustering(self) -> "Condition":
        """Without what makes no difference to the clusters."""
        return replace(self, errors=None, epochs=None)


class Cell(NamedTuple):
    """One cell of a sweep's table, which is one point of its plot."""

    sweep: str
    setting: str
    method: str
    variant: str


@dataclass(frozen=True)
class Sweep:
    name: str
    axis: str  # the label of what varies
    settings: Mapping[str, Changes]  # along the axis, by their labels
    methods: Sequence[str] = MAIN_METHODS
    variants: Mapping[str, Changes] = field(default_factory=lambda: {"": {}})  # of the paper's methods with clusters
    base: Condition = Condition()

    def cells(self, methods: Sequence[str] = ()) -> Iterator[tuple[Cell, Condition]]:
        for method in methods or self.methods:
            variants = {"": {}} if method in (*BASELINES, "potec") else self.variants
            for variant, variant_changes in variants.items():
                for setting, setting_changes in self.settings.items():
                    condition = self.base.changed({**variant_changes, **setting_changes})
                    # The default method fits its own reward model, on its own schedule.
                    if method != "potec" or (condition.errors is None and condition.epochs is None):
                        yield Cell(self.name, setting, method, variant), condition.for_method(method)


def _varying(name: str, *values: float) -> dict[str, Changes]:
    return {f"{value:g}": {name: value} for value in values}


def _on_labels(name: str, axis: str, weak_logging: bool) -> Sweep:
    variants = {clustering: {"clustering": clustering} for clustering in ("lipschitz", "agglomerative")}
    base = Condition(ProblemConfig(labelled=True, weak_logging=weak_logging))
    settings = _varying("learned_clusters", 2, 10, 100, 500)
    return Sweep(name, axis, settings, ("potec-plain", *BASELINES), variants, base)


_USING_F = ("potec-plain", "regression", "dr-pg")
_SWEEPS = [
    Sweep("rows", "Rows", _varying("rows", 500, 1000, 4000, 8000)),
    Sweep("actions", "Actions", _varying("actions", 200, 2000, 4000)),
    Sweep("clusters", "True clusters", _varying("clusters", 10, 30, 200)),
    Sweep("logging-policy", "Logging policy's beta", _varying("beta", -0.3, 0, 0.3)),
    Sweep("unsupported-actions", "Unsupported actions", _varying("unsupported", 0, 1000, 1800)),
    Sweep("cluster-noise", "Share of actions in a wrong cluster", _varying("cluster_noise", 0, 0.1, 0.3, 0.5)),
    Sweep("noise-in-g", "Error in g", {f"{e:g}": {"errors": OracleErrors(e)} for e in (0, 0.3, 2)}, _USING_F),
    Sweep("noise-in-h", "Error in h", {f"{e:g}": {"errors": OracleErrors(0.3, e)} for e in (0, 1, 2)}, _USING_F),
    Sweep(
        "stages",
        "Actions / clusters",
        {f"{a}/{c}": {"actions": a, "clusters": c} for a, c in ((200, 10), (2000, 10), (2000, 30))},
        STAGE_METHODS,
        {"learned f": {}, "locally correct f": {"errors": OracleErrors(0.3)}},
    ),
    Sweep("epochs", "Epochs of the policy", _varying("epochs", 1, 3, 9), (*STAGE_METHODS, "dr-pg", "ips-pg")),
    _on_labels("labels", "Clusters", weak_logging=False),
    _on_labels("labels-weak-logger", "Clusters, with the weak logging policy", weak_logging=True),
]
SWEEPS = {sweep.name: sweep for sweep in _SWEEPS}


def sweeps_named(names: Sequence[str], with_data: bool) -> list[Sweep]:
    """With no names, every sweep that can run."""
    for name in names:
        if name not in SWEEPS:
            raise InvalidInputError(f"There is no sweep {name!r}. Choose from: {', '.join(SWEEPS)}.")
        if SWEEPS[name].base.problem.labelled and not with_data:
            raise InvalidInputError(f"The sweep {name} needs multi-label data. Give its file with --data.")
    chosen = [SWEEPS[name] for name in dict.fromkeys(names or SWEEPS)]
    return [sweep for sweep in chosen if with_data or not sweep.base.problem.labelled]


def check_methods(names: Sequence[str]) -> None:
    for name in names:
        if name not in METHODS:
            raise InvalidInputError(f"There is no method {name!r}. Choose from: {', '.join(METHODS)}.")

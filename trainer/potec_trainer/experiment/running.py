"""Runs sweeps seed by seed, so that whenever it stops the results are balanced, and goes on from where it stopped."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import orjson
from filelock import FileLock, Timeout

from potec.errors import ConflictError
from potec_trainer.experiment.contest import DEFAULT_RECIPES, LABEL_RECIPES, Contest, Recipes
from potec_trainer.experiment.documents import read_documents
from potec_trainer.experiment.labelled import Labelled
from potec_trainer.experiment.ledger import Ledger
from potec_trainer.experiment.plots import plot_sweep
from potec_trainer.experiment.search import Search
from potec_trainer.experiment.summary import Mark, summarise, write_summary
from potec_trainer.experiment.sweeps import SWEEPS, Cell, Point, Source, Sweep
from potec_trainer.progress import task


@dataclass(frozen=True)
class Plan:
    sweeps: Sequence[Sweep]
    seeds: int
    methods: Sequence[str] = ()  # none leaves it to each sweep
    data: Sequence[Path] = ()
    search: bool = True


class _OutOfTimeError(Exception):
    pass


def run_experiment(plan: Plan, folder: Path, out_of_time: Callable[[], bool], say: Callable[[str], None]) -> list[Mark]:
    """Returns the summary of all that the folder holds, earlier runs' results too."""
    labelled = Labelled(read_documents(plan.data)) if plan.data else None
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ConflictError(f"Another experiment is writing to {folder}. Wait, or choose another --out.") from None
    with lock:
        _check_same_terms(plan, folder / "terms.json")
        results = Ledger(folder / "results.csv", [*Cell._fields, "seed"], ["value", "logging", "best", "gain"])
        try:
            with suppress(_OutOfTimeError):
                _Run(plan, folder, labelled, results, out_of_time).finish(say)
        finally:
            sweeps = SWEEPS | {sweep.name: sweep for sweep in plan.sweeps}
            marks = summarise(results)
            write_summary(marks, folder / "summary.csv")
            for name in {mark.cell.sweep for mark in marks} & sweeps.keys():
                plot_sweep(sweeps[name], marks, folder / f"{name}.png")
    return marks


class _Run:
    def __init__(
        self, plan: Plan, folder: Path, labelled: Labelled | None, results: Ledger, out_of_time: Callable[[], bool]
    ) -> None:
        self._plan, self._folder, self._labelled = plan, folder, labelled
        self._results, self._out_of_time = results, out_of_time
        # Sweeps cross at their base, and the baselines ignore clusters: such cells share one training.
        self._work: dict[Source, dict[tuple[str, Point], list[Cell]]] = defaultdict(lambda: defaultdict(list))
        for sweep in plan.sweeps:
            for cell, point in sweep.cells(plan.methods):
                self._work[point.source][cell.method, point].append(cell)
        self._recipes: dict[bool, Recipes] = {}

    def finish(self, say: Callable[[str], None]) -> None:
        with task("Sweeps", self._plan.seeds * sum(map(len, self._work.values()))) as advance:
            for seed in range(self._plan.seeds):
                before = len(self._results.rows)
                for source in self._work:
                    self._run_source(source, seed, advance)
                if len(self._results.rows) > before:
                    say(f"Seed {seed + 1} of {self._plan.seeds} is done.")

    def _run_source(self, source: Source, seed: int, advance: Callable[[int], None]) -> None:
        contest = None
        for (method, point), cells in self._work[source].items():
            keys = [(*cell, str(seed)) for cell in cells]
            numbers = next((self._results.rows[key] for key in keys if key in self._results.rows), None)
            if numbers is None:
                self._check_time()
                recipes = self._recipes_for(source.labelled)
                contest = contest or Contest(source, seed, self._labelled)
                value, problem = contest.value(method, point, recipes), contest.problem
                gain = (value - problem.logging_value) / (problem.best_value - problem.logging_value)
                numbers = (value, problem.logging_value, problem.best_value, gain)
            for key in keys:
                if key not in self._results.rows:
                    self._results.add(key, numbers)
            advance(1)

    def _recipes_for(self, labelled: bool) -> Recipes:
        if not self._plan.search:
            return LABEL_RECIPES if labelled else DEFAULT_RECIPES
        if labelled not in self._recipes:
            base = next(sweep.base for sweep in self._plan.sweeps if sweep.base.source.labelled == labelled)
            methods = {
                method for source, work in self._work.items() if source.labelled == labelled for method, _ in work
            }
            search = Search(
                self._folder / "search.csv", base.changed({"weak_logger": False}), self._labelled, self._check_time
            )
            self._recipes[labelled] = search.best(methods)
        return self._recipes[labelled]

    def _check_time(self) -> None:
        if self._out_of_time():
            raise _OutOfTimeError


def _check_same_terms(plan: Plan, path: Path) -> None:
    """Results that were made on other terms must not be averaged with these."""
    terms: dict[str, object] = {"--search": plan.search}
    if plan.data:
        terms["--data"] = [_checksum(file) for file in plan.data]
    try:
        earlier = dict(orjson.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError):
        raise ConflictError(f"{path} is not an experiment's file. Choose another --out.") from None
    for flag, value in terms.items():
        if earlier.get(flag, value) != value:
            raise ConflictError(f"The results in {path.parent} were made with another {flag}. Choose another --out.")
    if earlier | terms != earlier:
        path.write_bytes(orjson.dumps(earlier | terms))


def _checksum(path: Path) -> str:
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()

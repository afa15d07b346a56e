"""Runs sweeps seed by seed, so that the results are balanced whenever it stops. A later run continues from there."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import orjson
from filelock import FileLock, Timeout

from potec.errors import ConflictError
from potec_trainer.experiment.comparison import Comparison, Hyperparameters
from potec_trainer.experiment.hyperparameters import HyperparameterSearch, default_hyperparameters
from potec_trainer.experiment.plots import plot_sweep
from potec_trainer.experiment.problem import Problem
from potec_trainer.experiment.results_file import ResultsFile
from potec_trainer.experiment.summary import CellSummary, summarise, write_summary
from potec_trainer.experiment.sweeps import SWEEPS, Cell, Condition, ProblemConfig, Sweep
from potec_trainer.progress import task
from potec_trainer.simulation.documents import Document, read_documents


@dataclass(frozen=True)
class ExperimentConfig:
    sweeps: Sequence[Sweep]
    seeds: int
    methods: Sequence[str] = ()  # With none, each sweep has its own.
    data: Sequence[Path] = ()  # files of multi-label data
    search: bool = True  # whether to search the hyperparameters first


class _OutOfTimeError(Exception):
    pass


def run_experiment(
    config: ExperimentConfig, folder: Path, out_of_time: Callable[[], bool], say: Callable[[str], None]
) -> list[CellSummary]:
    """Returns the summary of all that the folder holds, earlier runs' results too."""
    documents = read_documents(config.data) if config.data else []
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ConflictError(f"Another experiment is writing to {folder}. Wait, or choose another --out.") from None
    with lock:
        _check_same_flags(config, folder / "terms.json")
        results = ResultsFile(folder / "results.csv", [*Cell._fields, "seed"], ["value", "logging", "best", "gain"])
        try:
            with suppress(_OutOfTimeError):
                _Runner(config, folder, documents, results, out_of_time).run(say)
        finally:
            summaries = summarise(results)
            write_summary(summaries, folder / "summary.csv")
            sweeps = SWEEPS | {sweep.name: sweep for sweep in config.sweeps}
            for name in {summary.cell.sweep for summary in summaries} & sweeps.keys():
                plot_sweep(sweeps[name], summaries, folder / f"{name}.png")
    return summaries


@dataclass
class _Runner:
    config: ExperimentConfig
    folder: Path
    documents: Sequence[Document]
    results: ResultsFile
    out_of_time: Callable[[], bool]

    def __post_init__(self) -> None:
        self._hyperparameters = cache(self._choose_hyperparameters)
        # Sweeps cross at their base, and the baselines ignore clusters. So one training may fill several cells.
        self._trainings: dict[ProblemConfig, dict[tuple[str, Condition], list[Cell]]] = defaultdict(dict)
        for sweep in self.config.sweeps:
            for cell, condition in sweep.cells(self.config.methods):
                self._trainings[condition.problem].setdefault((cell.method, condition), []).append(cell)

    def run(self, say: Callable[[str], None]) -> None:
        seeds = self.config.seeds
        with task("Sweeps", seeds * sum(map(len, self._trainings.values()))) as advance:
            for seed in range(seeds):
                rows_before = len(self.results.rows)
                for problem in self._trainings:
                    self._run_problem(problem, seed, advance)
                if len(self.results.rows) > rows_before:
                    say(f"Seed {seed + 1} of {seeds} is done.")

    def _run_problem(self, problem: ProblemConfig, seed: int, advance: Callable[[int], None]) -> None:
        rows = self.results.rows
        comparison = None  # It is made only if a result is missing.
        for (method, condition), cells in self._trainings[problem].items():
            keys = [(*cell, str(seed)) for cell in cells]
            numbers = next((rows[key] for key in keys if key in rows), None)
            if numbers is None:
                self._check_time()
                hyperparameters = self._hyperparameters(problem.labelled)
                comparison = comparison or Comparison(Problem(problem, seed, self.documents), seed)
                value = comparison.value(method, condition, hyperparameters)
                truth = comparison.problem.truth
                numbers = (value, truth.logging_value, truth.best_value, truth.gain(value))
            for key in keys:
                if key not in rows:
                    self.results.add(key, numbers)
            advance(1)

    def _choose_hyperparameters(self, labelled: bool) -> Hyperparameters:
        if not self.config.search:
            return default_hyperparameters(labelled)
        sweeps = [sweep for sweep in self.config.sweeps if sweep.base.problem.labelled == labelled]
        methods = {cell.method for sweep in sweeps for cell, _ in sweep.cells(self.config.methods)}
        search = HyperparameterSearch(self.folder / "search.csv", sweeps[0].base, self.documents, self._check_time)
        return search.best(methods)

    def _check_time(self) -> None:
        if self.out_of_time():
            raise _OutOfTimeError


def _check_same_flags(config: ExperimentConfig, path: Path) -> None:
    """Results that were made with other flags must not be averaged with these. `path` records the flags."""
    flags: dict[str, object] = {"--search": config.search}
    if config.data:
        flags["--data"] = [_checksum(file) for file in config.data]
    try:
        recorded = dict(orjson.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError):
        raise ConflictError(f"{path} is not an experiment's file. Choose another --out.") from None
    for flag, value in flags.items():
        if recorded.get(flag, value) != value:
            raise ConflictError(f"The results in {path.parent} were made with another {flag}. Choose another --out.")
    if flags.keys() - recorded.keys():
        path.write_bytes(orjson.dumps(recorded | flags))


def _checksum(path: Path) -> str:
    with path.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()

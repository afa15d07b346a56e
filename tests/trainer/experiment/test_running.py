import csv
from dataclasses import astuple
from itertools import count

import numpy as np
import pytest
from filelock import FileLock

from potec.errors import ConflictError, InvalidInputError
from potec_trainer.configs.paper import TrainingConfig
from potec_trainer.experiment import hyperparameters
from potec_trainer.experiment.comparison import Comparison
from potec_trainer.experiment.hyperparameters import SYNTHETIC_DEFAULTS, HyperparameterSearch
from potec_trainer.experiment.oracle import noisy_clusters
from potec_trainer.experiment.problem import Problem
from potec_trainer.experiment.results_file import ResultsFile
from potec_trainer.experiment.running import ExperimentConfig, run_experiment
from potec_trainer.experiment.summary import summarise, t_interval
from potec_trainer.experiment.sweeps import METHODS, SWEEPS, Condition, OracleErrors, ProblemConfig, Sweep
from potec_trainer.simulation.documents import Document
from potec_trainer.simulation.synthetic import SyntheticWorld

SMALL = ProblemConfig(rows=100, actions=20, clusters=4)
TRUE_F = Condition(SMALL, errors=OracleErrors(0), epochs=2)
NOISE = Sweep("noise", "Error", {"0": {}, "3": {"errors": OracleErrors(3)}}, ("potec-plain", "regression"), base=TRUE_F)


def run(folder, seeds=2, out_of_time=lambda: False, search=False):
    return run_experiment(ExperimentConfig([NOISE], seeds, search=search), folder, out_of_time, lambda _: None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    return folder, run(folder)


def test_it_writes_results_a_summary_and_a_plot(finished):
    folder, summaries = finished
    gain = {(summary.cell.method, summary.cell.setting): summary.gain.value for summary in summaries}
    assert gain["regression", "0"] == pytest.approx(1, abs=1e-3)
    assert gain["regression", "3"] < 0.9
    assert len((folder / "results.csv").read_text().splitlines()) == 1 + 2 * 2 * 2
    assert [row["seeds"] for row in csv.DictReader((folder / "summary.csv").read_text().splitlines())] == ["2"] * 4
    assert (folder / "noise.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_was_stopped_and_cut_off_ends_as_one_that_was_not(finished, tmp_path):
    checks = count()
    assert len(run(tmp_path, out_of_time=lambda: next(checks) >= 3)) == 3
    with (tmp_path / "results.csv").open("a") as out:
        out.write("noise,3,regression,,0,1.2")
    run(tmp_path)
    assert (tmp_path / "results.csv").read_text() == (finished[0] / "results.csv").read_text()


def test_results_made_with_other_flags_are_not_mixed_in(finished):
    with pytest.raises(ConflictError, match="another --search"):
        run(finished[0], search=True)


def test_two_experiments_cannot_share_a_folder(tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(ConflictError, match="Another experiment"):
        run(tmp_path)


def test_someone_elses_csv_is_refused_and_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("name,age")
    with pytest.raises(InvalidInputError, match=r"results\.csv, line 1"):
        run(tmp_path)
    assert (tmp_path / "results.csv").read_text() == "name,age"


def test_a_summary_leaves_out_unfinished_seeds_and_pairs_the_others(tmp_path):
    results = ResultsFile(tmp_path / "r.csv", ["sweep", "setting", "method", "variant", "seed"], ["gain"])
    for setting, seed, gain in [("1", "0", 0.1), ("2", "0", 0.2), ("1", "1", 0.5), ("2", "1", 0.6), ("1", "2", 9)]:
        results.add(["s", setting, "potec-plain", "", seed], [gain])
        results.add(["s", setting, "dr-pg", "", seed], [gain - 0.1])
    plain, dr = summarise(results)[:2]
    assert (plain.seeds, plain.gain.value, plain.paired_difference) == (2, pytest.approx(0.3), None)
    assert astuple(dr.paired_difference) == pytest.approx((-0.1, -0.1, -0.1))


def test_an_interval_is_students():
    assert astuple(t_interval([1, 2, 3])) == pytest.approx((2, 2 - 4.3027 / 3**0.5, 2 + 4.3027 / 3**0.5), abs=1e-3)
    assert astuple(t_interval([1])) == (1, -np.inf, np.inf)


def test_the_search_keeps_the_best_setting_and_does_not_repeat_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(hyperparameters, "SEARCH_SPACE", {"dr-pg": {"learning_rate": (1e-9, 0.01)}})
    monkeypatch.setattr(
        hyperparameters, "SYNTHETIC_DEFAULTS", SYNTHETIC_DEFAULTS | {"dr-pg": TrainingConfig(1, 1e-9, 0)}
    )
    base = Condition(SMALL, errors=OracleErrors(0))
    best = HyperparameterSearch(tmp_path / "search.csv", base, [], lambda: None).best({"dr-pg"})
    assert best["dr-pg"].learning_rate == 0.01
    assert HyperparameterSearch(tmp_path / "search.csv", base, [], pytest.fail).best({"dr-pg"}) == best


@pytest.fixture(scope="module")
def comparison():
    return Comparison(Problem(SMALL, 0), 0)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_value_that_a_policy_could_have(comparison, method):
    value = comparison.value(method, Condition(SMALL, epochs=1).for_method(method), SYNTHETIC_DEFAULTS)
    assert comparison.problem.truth.expected_rewards.min(axis=1).mean() < value < comparison.problem.truth.best_value


def test_the_logged_and_the_cluster_propensities_are_the_logging_policys():
    problem = Problem(ProblemConfig(rows=3000, actions=20, clusters=4, beta=0.1, unsupported=5), 0)
    clusters = noisy_clusters(problem.world, 0, 0)
    actions = problem.world.indices_of(log.action for log in problem.logs)
    policy = problem.world.logging_policy(problem.rows)
    assert [log.propensity for log in problem.logs] == pytest.approx(policy[problem.rows, actions], rel=1e-4)
    assert np.bincount(actions, minlength=20) / 3000 == pytest.approx(policy.mean(axis=0), abs=0.02)
    assert len(set(actions)) == 15
    by_cluster = policy @ np.eye(4)[clusters.of_action]
    expected = by_cluster[problem.rows, clusters.of_action[actions]]
    assert problem.cluster_propensities(clusters) == pytest.approx(expected, rel=1e-4)


def test_of_labelled_documents_seven_tenths_are_logged_and_one_is_for_testing():
    documents = [Document({str(n % 7): 1}, [str(n % 7)]) for n in range(200)]
    problem = Problem(ProblemConfig(labelled=True), 0, documents)
    assert (len(problem.logs), len(problem.truth.contexts)) == (140, 20)


def test_cluster_noise_moves_that_share_of_the_actions():
    world = SyntheticWorld(0)
    assert (noisy_clusters(world, 0.3, 0).of_action != world.cluster_of).mean() == pytest.approx(0.3, abs=0.03)


def test_the_baselines_are_trained_once_for_all_the_cluster_noises():
    assert len({condition for _, condition in SWEEPS["cluster-noise"].cells(["dr-pg"])}) == 1
    assert len({condition for _, condition in SWEEPS["cluster-noise"].cells(["potec-plain"])}) == 4

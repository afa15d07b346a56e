import csv
from itertools import count

import numpy as np
import pytest
from filelock import FileLock

from potec.errors import ConflictError, InvalidInputError
from potec_trainer.configs.paper import TrainingConfig
from potec_trainer.experiment import search
from potec_trainer.experiment.contest import DEFAULT_RECIPES, Contest
from potec_trainer.experiment.ledger import Ledger
from potec_trainer.experiment.running import Plan, run_experiment
from potec_trainer.experiment.summary import interval, summarise
from potec_trainer.experiment.sweeps import METHODS, SWEEPS, Point, Source, Sweep
from potec_trainer.experiment.synthetic import Synthetic, flipped

SMALL = Source(rows=100, actions=20, clusters=4)
TRUE_F = Point(SMALL, errors=(0, 0), epochs=2)
NOISE = Sweep("noise", "Error", {"0": {}, "3": {"errors": (3, 0)}}, ("potec-plain", "regression"), base=TRUE_F)


def run(folder, seeds=2, out_of_time=lambda: False, search=False):
    return run_experiment(Plan([NOISE], seeds, search=search), folder, out_of_time, lambda _: None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    return folder, run(folder)


def test_it_writes_results_a_summary_and_a_plot(finished):
    folder, marks = finished
    gain = {(mark.cell.method, mark.cell.setting): mark.gain.mean for mark in marks}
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


def test_results_on_other_terms_are_not_mixed_in(finished):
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
    results = Ledger(tmp_path / "r.csv", ["sweep", "setting", "method", "variant", "seed"], ["gain"])
    for setting, seed, gain in [("1", "0", 0.1), ("2", "0", 0.2), ("1", "1", 0.5), ("2", "1", 0.6), ("1", "2", 9)]:
        results.add(["s", setting, "potec-plain", "", seed], [gain])
        results.add(["s", setting, "dr-pg", "", seed], [gain - 0.1])
    plain, dr = summarise(results)[:2]
    assert (plain.seeds, plain.gain.mean, plain.lead) == (2, pytest.approx(0.3), None)
    assert dr.lead == pytest.approx((-0.1, -0.1, -0.1))


def test_an_interval_is_students():
    assert interval([1, 2, 3]) == pytest.approx((2, 2 - 4.3027 / 3**0.5, 2 + 4.3027 / 3**0.5), abs=1e-3)
    assert interval([1]) == (1, None, None)


def test_the_search_keeps_the_best_setting_and_does_not_repeat_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "CHOICES", {"dr-pg": {"learning_rate": (1e-9, 0.01)}})
    monkeypatch.setattr(search, "DEFAULT_RECIPES", {"dr-pg": TrainingConfig(1, 1e-9, 0)})
    base = Point(SMALL, errors=(0, 0))
    best = search.Search(tmp_path / "search.csv", base, None, lambda: None).best({"dr-pg"})
    assert best["dr-pg"].learning_rate == 0.01
    assert search.Search(tmp_path / "search.csv", base, None, pytest.fail).best({"dr-pg"}) == best


@pytest.fixture(scope="module")
def contest():
    return Contest(SMALL, 0, None)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_value_that_a_policy_could_have(contest, method):
    value = contest.value(method, Point(SMALL, epochs=1).seen_by(method), DEFAULT_RECIPES)
    assert contest.problem.truth.min(axis=1).mean() < value < contest.problem.best_value


def test_the_logged_and_the_cluster_propensities_are_the_loggers():
    source = Source(rows=3000, actions=20, clusters=4, beta=0.1, unsupported=5)
    problem, clusters = Contest(source, 0, None).problem, Synthetic(source, 0).clusters
    policy = problem.world.logger(problem.rows)
    assert [log.propensity for log in problem.logs] == pytest.approx(policy[problem.rows, problem.action], rel=1e-4)
    assert np.bincount(problem.action, minlength=20) / 3000 == pytest.approx(policy.mean(axis=0), abs=0.02)
    assert len(set(problem.action)) == 15
    by_cluster = policy @ np.eye(4)[clusters.of_action]
    expected = by_cluster[problem.rows, clusters.of_action[problem.action]]
    assert problem.cluster_propensities(clusters) == pytest.approx(expected, rel=1e-4)


def test_cluster_noise_moves_that_share_of_the_actions():
    clusters = Synthetic(Source(rows=1), 0).clusters
    assert (flipped(clusters, 0.3, 0).of_action != clusters.of_action).mean() == pytest.approx(0.3, abs=0.03)


def test_the_baselines_are_trained_once_for_all_the_cluster_noises():
    assert len({point for _, point in SWEEPS["cluster-noise"].cells(["dr-pg"])}) == 1
    assert len({point for _, point in SWEEPS["cluster-noise"].cells(["potec-plain"])}) == 4

import json
from dataclasses import replace

import numpy as np
import pytest

from potec.errors import InvalidInputError
from potec.records import Action, Eligibility
from potec.store import catalogue
from potec_trainer.ingest import estimation
from potec_trainer.ingest.unknown_propensities import Choice
from tests.support.storing import import_records, log, stored

ANY = Eligibility()


def bare(n=0, **fields):
    return log(n, propensity=None, **fields)


def estimate(choices, actions=()):
    return np.array(list(estimation.estimate(lambda: iter(choices), len(choices), actions)))


@pytest.mark.parametrize("skip", [False, True])
def test_logs_without_propensities_are_refused_with_both_ways_on(db, tmp_path, skip):
    with pytest.raises(
        InvalidInputError, match=r"(?s)line 1: propensity.*propensities uniform.*propensities estimated"
    ):
        import_records(db, tmp_path, [bare(0), bare(1)], skip=skip)


def test_a_uniform_logging_policy_has_one_over_the_eligible_actions(db, tmp_path):
    catalogue.put(db, [Action(name) for name in ("a0", "b", "c", "d")])
    records = [bare(1), bare(exclude=["b", "unknown"]), bare(candidates=["a0", "b", "b", "c"], exclude=["c"]), log()]
    import_records(db, tmp_path, records, propensities="uniform")
    import_records(db, tmp_path, [bare(2)], propensities="uniform", action_count=50)
    assert [row.propensity for row in stored(db)] == [1 / 5, 1 / 4, 1 / 2, 0.25, 1 / 50]
    assert [row.propensity_source for row in stored(db)] == ["uniform", "uniform", "uniform", "logged", "uniform"]


def test_estimated_rows_are_marked_and_logged_propensities_are_kept(db, tmp_path):
    import_records(db, tmp_path, [bare(0), log(), bare(1)], propensities="estimated")
    assert [row.propensity_source for row in stored(db)] == ["estimated", "logged", "estimated"]
    assert [row.propensity for row in stored(db)] == pytest.approx([0.5, 0.25, 0.5])


@pytest.mark.parametrize("restriction", ["none", "candidates", "exclude"])
def test_estimates_follow_a_logging_policy_that_reads_the_context(restriction):
    rng, names, choices, truth = np.random.default_rng(0), np.array(list("abcdef")), [], []
    for segment, excluded in rng.integers(6, size=(2000, 2)):
        weights = np.where(np.arange(6) == segment % 3, 8.0, 1.0)
        weights[excluded] *= restriction == "none"
        chosen = rng.choice(6, p=weights / weights.sum())
        eligibility = {
            "candidates": Eligibility(tuple(names[weights > 0])),
            "exclude": Eligibility(None, (names[excluded],)),
        }
        choices.append(
            Choice(json.dumps({"segment": f"s{segment % 3}"}), names[chosen], eligibility.get(restriction, ANY))
        )
        truth.append(weights[chosen] / weights.sum())
    assert np.abs(np.log(estimate(choices) / truth)).mean() < 0.12


def test_a_random_logging_policy_of_many_actions_is_estimated_as_random(monkeypatch):
    monkeypatch.setattr(estimation, "ACTION_ESTIMATOR", replace(estimation.ACTION_ESTIMATOR, max_compared=300))
    rng, actions = np.random.default_rng(0), [Action(f"a{n}") for n in range(1000)]
    choices = [Choice(json.dumps({"x": rng.normal()}), f"a{rng.integers(1000)}", ANY) for _ in range(600)]
    assert estimate(choices, actions) == pytest.approx(0.001, rel=0.35)

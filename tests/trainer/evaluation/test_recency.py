"""The estimate is of what a model earns now."""

import numpy as np
import pytest

from potec.policy.runtime import Runtime
from potec.policy.served import ModelPolicy
from potec.records import Log
from potec_trainer.data.building import from_records
from potec_trainer.evaluation.evaluator import Evaluator
from potec_trainer.evaluation.recency import drift_warnings
from potec_trainer.methods.fitting import fit_model
from potec_trainer.methods.options import Options
from potec_trainer.propensities.logging_policy import LoggingPolicy

ROWS, SPAN = 12_000, 30 * 86_400


def findings(rate, is_trained=lambda progress: np.arange(ROWS) % 3 == 0, freak=None):
    """`rate` is a function of how far through the log a row is, and of whether its action is b."""
    rng = np.random.default_rng(0)
    progress, is_b = np.arange(ROWS) / ROWS, rng.random(ROWS) < 0.5
    rewards = (rng.random(ROWS) < rate(progress, is_b)).astype(float)
    rewards[-1] = freak or rewards[-1]
    rows = zip(is_b.tolist(), rewards.tolist(), (1.78e9 + SPAN * progress).tolist(), strict=True)
    data = from_records(Log({}, "ab"[b], reward, 0.5, time=time) for b, reward, time in rows)
    model, _ = fit_model(data, np.flatnonzero(is_trained(progress)), Options())
    return Evaluator(LoggingPolicy(data), None, 0).on_unseen_rows(ModelPolicy(Runtime(model), 0), ~is_trained(progress))


def test_in_a_steady_world_all_rows_count_alike_and_a_freak_reward_is_capped():
    found = findings(lambda _, is_b: 0.1 + 0.1 * is_b, freak=1e9)
    assert found.drift is None and not list(drift_warnings(found))
    assert 0.17 < found.estimate.low < 0.2 < found.estimate.high < 0.23
    assert found.logger.value == pytest.approx(0.15, abs=0.01)


def test_after_the_base_rate_has_fallen_the_estimate_is_of_the_new_rate():
    found = findings(lambda progress, is_b: np.where(progress < 0.6, 0.4, 0.1) + 0.1 * is_b)
    assert found.estimate.value == pytest.approx(0.2, abs=0.05)
    assert found.drift.by_all_rows == pytest.approx(0.38, abs=0.03)
    assert "contradict the older ones on how much is earned" in next(drift_warnings(found))


@pytest.mark.parametrize(("trained", "value"), [("lately", 0.3), ("long ago", 0.1)])
def test_after_the_winner_has_changed_a_model_gets_its_value_of_today(trained, value):
    is_trained = {"lately": lambda _: np.arange(ROWS) % 3 == 0, "long ago": lambda progress: progress < 0.3}[trained]
    found = findings(lambda progress, is_b: np.where(is_b == (progress > 0.7), 0.3, 0.1), is_trained)
    assert found.estimate.low < value < found.estimate.high
    assert found.estimate.value == pytest.approx(value, abs=0.06)
    assert len(list(drift_warnings(found))) == 1

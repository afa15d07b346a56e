import numpy as np
import pytest

from potec_trainer.reward_models.random_walk import INITIAL_VARIANCE, RandomWalk, filtered, smoothed


def test_the_recursions_give_the_gaussian_posterior_and_its_evidence():
    rng = np.random.default_rng(0)
    information = rng.uniform(0, 5, 9) * (np.arange(9) != 4)
    score = information * rng.normal(size=9)
    prior = INITIAL_VARIANCE + 0.3 * np.minimum.outer(np.arange(9), np.arange(9))
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(information))
    log_evidence = (score @ posterior @ score + np.linalg.slogdet(posterior)[1] - np.linalg.slogdet(prior)[1]) / 2

    arguments = RandomWalk(0.3), score[:, None], information[:, None]
    assert smoothed(*arguments)[:, 0] == pytest.approx(posterior @ score)
    assert filtered(*arguments).log_evidence == pytest.approx(log_evidence)

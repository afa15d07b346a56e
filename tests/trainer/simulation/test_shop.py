import numpy as np
import pytest

from potec.checking import check_action, check_log
from potec_trainer.simulation.shop import Shop


def test_the_logger_shows_each_product_as_often_as_its_propensity_says():
    shop, rng = Shop(60), np.random.default_rng(0)
    visitors = shop.visitors(200_000, rng)
    products, propensities = shop.logger(visitors, rng)

    alike = visitors.browsing == 3
    _, first, counts = np.unique(products[alike], return_index=True, return_counts=True)
    expected = propensities[alike][first] * alike.sum()
    assert expected.sum() == pytest.approx(alike.sum(), rel=0.002)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4


def test_its_records_are_valid_and_repeat_with_the_seed():
    shop = Shop(100, seed=1)
    names = {check_action(record).action for record in shop.catalogue()}
    logs = list(shop.logs(500, np.random.default_rng(2)))

    assert len(names) == 100
    assert {check_log(record).action for record in logs} <= names
    assert logs == list(Shop(100, seed=1).logs(500, np.random.default_rng(2)))

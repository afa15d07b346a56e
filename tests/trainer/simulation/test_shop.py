import numpy as np
import pytest

from potec.checking import check_action, check_log
from potec_trainer.simulation.files import action_record, log_record
from potec_trainer.simulation.shop import Shop
from potec_trainer.simulation.world import World


def test_the_logging_policy_shows_each_product_as_often_as_its_propensity_says():
    logs = Shop(products=8).stream_logs(120_000)
    alike = [log for log in logs if log.context["last_category"] == "category-3"]

    _, first, counts = np.unique([log.action for log in alike], return_index=True, return_counts=True)
    expected = np.array([alike[row].propensity for row in first]) * len(alike)
    assert expected.sum() == pytest.approx(len(alike), rel=0.002)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4


def test_its_logs_are_those_that_its_full_tables_would_give():
    class WithTables(Shop):
        _log_batch = World._log_batch

    assert Shop(products=300).logs(3000) == WithTables(products=300).logs(3000)


def test_its_records_are_valid_and_repeat_with_the_seed():
    shop = Shop(1, products=100)
    ids = [check_action(action_record(action)).action for action in shop.catalogue]
    logs = shop.logs(500)

    assert shop.indices_of(ids).tolist() == list(range(100))
    assert {check_log(log_record(log)).action for log in logs} <= set(ids)
    assert logs == Shop(1, products=100).logs(500)

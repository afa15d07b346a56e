import math

import orjson

from potec.findings import Interval, LiveComparison, TrainingSummary


def test_a_summary_is_stored_as_flat_json_and_comes_back_the_same():
    summary = TrainingSummary(rows=7, versus_live=LiveComparison(0.5, 0.25, 1.0, model="m1", rows=3, paired=True))
    stored = orjson.loads(summary.to_json())
    assert stored["versus_live"] == {"value": 0.5, "low": 0.25, "high": 1.0, "model": "m1", "rows": 3, "paired": True}
    assert TrainingSummary.from_json(summary.to_json()) == summary


def test_a_sparse_summary_opens_and_unknown_keys_are_ignored():
    assert TrainingSummary.from_json("{}") == TrainingSummary()
    opened = TrainingSummary.from_json('{"later": 1, "logger": {"value": 0.2, "later": 2}}')
    assert opened == TrainingSummary(logger=Interval(0.2))


def test_a_number_that_json_cannot_hold_does_not_make_a_summary_unreadable():
    summary = TrainingSummary(versus_live=LiveComparison(math.nan, model="m1", rows=0, paired=False))
    assert not TrainingSummary.from_json(summary.to_json()).versus_live.is_finite

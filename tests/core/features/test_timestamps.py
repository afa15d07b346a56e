from datetime import UTC, datetime, timedelta

import numpy as np
import orjson
import pytest

from potec.features.encoder import Encoder
from potec.features.fields import Category, Hour, Number, Weekday
from potec.features.monitoring import FieldMonitor, recent_findings
from potec.features.schema_inference import infer_encoder

MOMENTS = [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=97 * n) for n in range(600)]


def stored(records, **options):
    return Encoder.from_json(orjson.loads(orjson.dumps(infer_encoder(records, **options).to_json())))


def kinds(key, values, **options):
    return [type(field) for field in stored([{key: value} for value in values], **options).fields]


@pytest.fixture(scope="module")
def encoder():
    return stored({"at": moment.isoformat()} for moment in MOMENTS)


def encoding(encoder, value):
    return [part.tolist() for part in encoder.encode({"at": value})]


def test_the_clock_is_that_of_the_text_in_any_spelling(encoder):
    saturday_evening = encoding(encoder, "2027-03-06T19:30:00Z")
    for same in ("2027-03-13T19:30:00-08:00", "2027-03-06 19:30", "20/03/2027 19:30", "6 Mar 2027, 7:30 pm"):
        assert encoding(encoder, same) == saturday_evening
    for other in ("2027-03-06T11:30:00-08:00", "2027-03-07T19:30:00Z"):
        assert encoding(encoder, other) != saturday_evening


def test_the_hours_close_in_a_circle(encoder):
    before, after, noon = (
        encoder.encode({"at": f"2026-03-03T{clock}"}).values for clock in ("23:59", "00:00", "12:00")
    )
    assert np.abs(before - after).max() < 0.03
    assert np.abs(noon - after).max() > 1


@pytest.mark.parametrize("value", ["2026-13-45T09:00", "soon", "", 7, 10**400, True, ["2026-01-01"], float("nan")])
def test_what_is_no_time_is_left_out(encoder, value):
    assert encoding(encoder, value) == encoding(encoder, None)


def test_which_fields_give_an_hour_or_a_weekday():
    times = [moment.isoformat() for moment in MOMENTS]
    dates = [time[:10] for time in times]
    seconds = [int(moment.timestamp()) for moment in MOMENTS]
    assert kinds("seen", times) == [Weekday, Hour]
    assert kinds("day", dates) == [Weekday]
    assert kinds("joined", dates[::50] * 20) == [Category, Weekday]
    assert (
        kinds("created_at", seconds) == kinds("eventTime", [1000 * each for each in seconds]) == [Number, Weekday, Hour]
    )
    assert kinds("account", seconds) == kinds("time", [each % 9973 / 7 for each in seconds]) == [Number]
    assert kinds("published", dates, of_actions=True) == [Category]


def test_new_times_are_no_unknown_values_but_other_text_is(encoder):
    monitor = FieldMonitor(encoder)
    later = [{"at": (moment + timedelta(days=400)).isoformat()} for moment in MOMENTS]
    assert recent_findings(monitor, later) == []
    assert [finding.problem for finding in recent_findings(monitor, [{"at": "teatime"}] * 50)] == ["unknown_values"]

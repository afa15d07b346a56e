import pytest

from potec.promotion.gate import Circumstances, admit
from potec.store.registry import Routing, Trial

BETTER, UNCLEAR, WORSE = ({"value": middle, "low": middle - 1, "high": middle + 1} for middle in (2, 0.5, -2))
GATED, LIVE = Circumstances("gated", "old"), Routing("old", None)
TRIED = Routing("old", Trial(7, "tried", "old", 0.5))


def status(versus_live, versus_logger=BETTER, known=GATED, routing=LIVE):
    return admit({"versus_live": versus_live, "versus_logger": versus_logger}, known, routing, "sum")[0]


@pytest.mark.parametrize(("versus_logger", "expected"), [(UNCLEAR, "live"), (None, "live"), (WORSE, "rejected")])
def test_a_first_model_goes_live_unless_it_is_clearly_worse_than_the_logger(versus_logger, expected):
    assert status(None, versus_logger, Circumstances("gated", None), Routing(None, None)) == expected


def test_clearly_better_goes_live_clearly_worse_is_rejected_and_the_rest_is_tried():
    assert [status(versus) for versus in (BETTER, WORSE, UNCLEAR, None)] == ["live", "rejected", "trial", "trial"]


def test_a_model_that_loses_to_the_logger_has_to_beat_the_live_one():
    assert [status(versus, WORSE) for versus in (BETTER, UNCLEAR)] == ["live", "rejected"]


def test_the_setting_overrules_the_evidence():
    assert status(WORSE, known=GATED._replace(promotion="always")) == "live"
    assert status(BETTER, known=GATED._replace(promotion="manual")) == "waiting"


def test_misleading_logs_earn_no_more_than_a_trial():
    assert status(BETTER, known=GATED._replace(grave_faults=["a fault"])) == "trial"


@pytest.mark.parametrize("live", [None, "damaged"])
def test_a_model_from_misleading_logs_waits_where_there_is_none_to_try_it_against(live):
    known, routing = Circumstances("gated", live, ["a fault", "another"], damaged=live), Routing(live, None)
    given, reason = admit({"versus_logger": BETTER}, known, routing, "sum")
    assert given == "waiting"
    assert "(a fault and another)" in reason and "`potec models promote`" in reason
    assert status(None, WORSE, known, routing) == "rejected"
    assert status(None, BETTER, known._replace(promotion="always"), routing) == "live"


def test_beating_a_model_that_is_no_longer_live_earns_no_more_than_a_trial():
    assert status(BETTER, routing=Routing("promoted meanwhile", None)) == "trial"


def test_only_a_clearly_better_model_ends_a_protected_trial():
    known = GATED._replace(protected=7)
    assert [status(versus, known=known, routing=TRIED) for versus in (BETTER, UNCLEAR)] == ["live", "waiting"]
    assert status(UNCLEAR, routing=TRIED) == "trial"


@pytest.mark.parametrize("twin", ["old", "tried"])
def test_a_model_is_not_tried_against_itself(twin):
    assert status(UNCLEAR, known=GATED._replace(twins={"sum": twin}), routing=TRIED) == "rejected"

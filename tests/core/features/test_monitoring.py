import functools

import numpy as np
import pytest

from potec.features.encoder import Encoder
from potec.features.monitoring import MAX_FINDINGS, AllContexts, FieldMonitor, RecentContexts, recent_findings
from potec.features.schema_inference import infer_encoder


def visitors(count, start=0):
    """Each has an id, a session and a time, which are ever new, and some have optional fields."""
    rng = np.random.default_rng(start)
    for n in range(start, start + count):
        context = {
            "segment": str(rng.choice(["new", "loyal", "lapsed"])),
            "basket": float(rng.uniform(5, 90)),
            "member": bool(rng.random() < 0.5),
            "query": f"red shoe model{rng.integers(60)}",
            "tags": [f"tag{rng.integers(8)}" for _ in range(rng.integers(1, 3))],
            "visitor": f"v{rng.integers(3000)}",
            "session": f"s{n // 4}",
            "request": f"r{n}",
            "at": f"2026-01-01T{n // 3600:02}:{n // 60 % 60:02}:{n % 60:02}",
            "discount": float(rng.uniform(1, 9)) if rng.random() < 0.3 else "",
        }
        if rng.random() < 0.3:
            context["referrer"] = str(rng.choice(["mail", "search"]))
        if rng.random() < 0.03:
            context["coupon"] = "spring"
        yield context


@functools.cache
def encoder():
    return infer_encoder(visitors(2000))


def changed(count, drop=None, **fields):
    return [{key: value for key, value in each.items() if key != drop} | fields for each in visitors(count, 5000)]


def found(contexts, by=None):
    findings = recent_findings(FieldMonitor(by or encoder()), contexts)
    return {(finding.problem, finding.field, finding.nearest) for finding in findings}


def test_traffic_like_the_training_raises_no_alarm_at_any_moment():
    recent = RecentContexts(FieldMonitor(encoder()))
    for context in visitors(3000, 2000):
        recent.add(context)
        assert recent.findings() == []


@pytest.mark.parametrize("name", ["segmnet", "user.segment", "kundengruppe"])
def test_a_renamed_key_is_found_from_both_sides_soon_after_good_traffic(name):
    contexts = [*visitors(1000, 2000), *changed(50, "segment", **{name: "new"})]
    assert found(contexts) == {("unknown_field", name, "segment"), ("missing_field", "segment", name)}


def test_a_history_may_come_and_go():
    trained_with_one = infer_encoder(changed(500, history=["a", "b"]))
    assert found(changed(200, history=["a"])) == found(changed(200), by=trained_with_one) == set()


def test_findings_end_soon_after_the_mistake_does():
    assert found([*changed(900, "segment", segmnet="new"), *visitors(50, 2000)]) == set()


def test_a_new_key_that_is_like_no_other_has_no_nearest_name():
    assert found(changed(1, weather="rain")) == {("unknown_field", "weather", None)}


def test_an_optional_field_is_missing_only_after_a_long_absence():
    assert found(changed(40, "referrer")) == found(changed(1000, "coupon")) == set()
    assert found(changed(200, "referrer")) == {("missing_field", "referrer", None)}


@pytest.mark.parametrize("gap", [None, "", "n/a", []])
def test_a_field_that_is_sent_empty_is_missing(gap):
    assert found(changed(50, basket=gap)) == {("missing_field", "basket", None)}


@pytest.mark.parametrize(
    ("field", "value"), [("segment", "3"), ("basket", "large"), ("member", "si"), ("query", "zzz"), ("tags", ["x"])]
)
def test_values_that_are_mostly_unknown_are_found(field, value):
    assert found(changed(50, **{field: value})) == {("unknown_values", field, None)}


def test_other_spellings_that_the_model_reads_are_no_fault():
    assert found(changed(100, "segment", Segment=" LOYAL", member="t", basket="12,5")) == set()


def test_a_crowd_of_new_keys_is_cut_short_and_hides_no_lost_field():
    findings = found(changed(50, "segment", **{f"{n}{'k' * 500}": 1 for n in range(300)}))
    assert len(findings) == MAX_FINDINGS and ("missing_field", "segment", None) in findings
    assert max(len(field) for _, field, _ in findings) == 100


def test_a_file_is_judged_as_a_whole_whatever_its_order():
    whole = AllContexts(FieldMonitor(encoder()))
    for context in sorted(visitors(1000, 2000), key=lambda context: "referrer" not in context):
        whole.add(context | {"baskets": 2})
    (finding,) = whole.findings()
    assert "'baskets'" in finding.message and "1,000 of 1,000" in finding.message and "'basket'" in finding.message


def test_format_1_shows_what_follows_from_its_fields():
    records = [{"device": ("phone", "desk")[n % 2], "spend": n + 0.5, "visitor": f"v{n // 2}"} for n in range(90)]
    new = infer_encoder(records)
    old = Encoder(new.fields, new.width, new.vocabulary)
    assert found([{"device": "desk", "spend": 3, "visitor": "v999"}] * 50, old) == set()
    assert found([{"Device": "desk", "spend": "2,5"}] * 50, old) == {
        ("unknown_field", "Device", "device"),
        ("missing_field", "device", "Device"),
        ("unknown_values", "spend", None),
    }
